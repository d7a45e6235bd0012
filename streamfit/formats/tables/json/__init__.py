"""JSON with field names of its own, as the rows of a table."""
