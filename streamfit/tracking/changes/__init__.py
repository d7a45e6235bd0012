"""Change detection: block by block from the estimator's memories, and at once for a collapse or surge."""
