"""Text logs: one event for each line that has a time of its own."""
