"""Fitting one model to the queues and bursts of a trace. Time is counted in mean gaps throughout."""
