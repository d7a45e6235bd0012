"""The likelihood of exactly timed events."""
