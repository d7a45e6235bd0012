"""From sockets to trackers: listeners, the queue and the worker thread."""
