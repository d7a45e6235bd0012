"""One stream's model from block to block: the recursion's steps, the window, and refits on it."""
