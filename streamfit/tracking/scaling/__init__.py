"""How many servers to ask for, when they take time to start, and the record of having done so."""
