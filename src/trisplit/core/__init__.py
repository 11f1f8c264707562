"""Convex functions and linear maps as the solver sees them."""
