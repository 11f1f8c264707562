"""The KKT equations of a scaled form, and the solvers for them behind one interface."""
