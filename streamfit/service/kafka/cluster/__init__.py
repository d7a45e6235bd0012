"""Talking to the cluster: connections, topics, access rights, and what aiokafka lacks."""
