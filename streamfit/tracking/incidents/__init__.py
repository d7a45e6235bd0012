"""Surges, drops and new patterns of traffic."""
