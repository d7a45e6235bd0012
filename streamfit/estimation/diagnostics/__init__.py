"""How far to trust a fit: goodness of fit and standard errors."""
