"""Coarse clocks: recognising broken ties, making them exact again, and spreading ties over the tick."""
