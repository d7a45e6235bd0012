"""`kind = "auto"`: choosing a kind of model and its size by how well it predicts."""
