"""Forecasts, incidents and capacity advice for a stream of arrivals, each with its own track record."""
