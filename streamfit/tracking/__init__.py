"""One stream as a deterministic state machine: learning, changes, refits, updates and snapshots."""
