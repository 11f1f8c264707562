"""Mean-variance portfolios."""
