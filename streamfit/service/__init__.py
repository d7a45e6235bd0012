"""The daemon, and the clients that talk to it."""
