"""The distributions that disturbances are drawn from, and their likelihood ratios."""
