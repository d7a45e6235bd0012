"""Tables: delimited text, JSON Lines and NumPy arrays."""
