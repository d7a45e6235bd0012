"""The daemon's trackers, their settings, and the publishing of their updates."""
