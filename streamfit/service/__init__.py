"""The daemon: settings, sockets, the engine, HTTP and metrics; and the clients that talk to it."""
