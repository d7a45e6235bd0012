"""What a model implies: moments, dwell times, queues and simulated events."""
