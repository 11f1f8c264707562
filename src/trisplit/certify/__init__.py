"""The search for a proof: KKT residuals, multipliers for a dual bound, and a feasible point."""
