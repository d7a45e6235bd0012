"""The hidden state along a record: each gap as a product of matrices, and the passes over those."""
