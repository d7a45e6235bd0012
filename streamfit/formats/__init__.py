"""Bytes to events and back: the wire format, and files of events and models."""
