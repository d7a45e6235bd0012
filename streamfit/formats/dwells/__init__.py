"""Idealised single-channel records."""
