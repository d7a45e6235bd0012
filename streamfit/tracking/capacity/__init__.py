"""The capacity that keeps waits short, and the record of having followed that advice."""
