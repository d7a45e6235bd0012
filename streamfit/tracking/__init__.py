"""One stream as a deterministic state machine: clock, window, refits, updates and snapshots."""
