"""Putting times in order: a stream's by a watermark, and a whole record's by sorting."""
