"""The likelihood of dwells from which the shortest are missing."""
