"""Statistics -> better models: EM, starting points, the recursive estimators, standard errors."""
