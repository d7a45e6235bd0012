"""Estimators that see a whole record: EM, its starts, the choice of order, and the lighter methods."""
