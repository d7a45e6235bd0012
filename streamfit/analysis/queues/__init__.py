"""The queue that arrivals feed: first come first served, with unlimited room."""
