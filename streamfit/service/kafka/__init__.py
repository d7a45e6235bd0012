"""Kafka in and out: the consumer group, exactly-once checkpoints, and the models topic."""
