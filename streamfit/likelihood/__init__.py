"""(model, events, starting filter) -> log-likelihood, expected statistics and final filter."""
