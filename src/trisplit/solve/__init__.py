"""The plan, the one driver, termination and results. Import the public names from ``trisplit``."""
