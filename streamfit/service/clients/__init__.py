"""Sending events to a daemon or a topic, and following its updates."""
