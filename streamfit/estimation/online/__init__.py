"""Recursive estimators, which take one step for each block of events."""
