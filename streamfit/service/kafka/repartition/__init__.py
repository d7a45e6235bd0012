"""One model for a stream that is spread over partitions: forward, merge, then track as usual."""
