"""A tracker as bytes, in a layout that does not depend on the names in the code."""
