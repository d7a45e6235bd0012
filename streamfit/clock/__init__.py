"""The clock stage: times as they arrived in, clean gaps out. It knows nothing of models."""
