"""What the daemon remembers of each stream for the live page, and stores with its state."""
