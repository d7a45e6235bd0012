"""The rate to expect, with quantiles and their track record."""
