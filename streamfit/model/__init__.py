"""Values: a model, its free rates, events, simulation, moments and queues."""
