"""Role assignment, the driver loop, stopping and results. Import the public names from ``trisplit``."""
