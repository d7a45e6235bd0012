"""The wire format: one event a line."""
