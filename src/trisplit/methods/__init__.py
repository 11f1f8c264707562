"""The splitting map and the rules around it. Import the public names from ``trisplit``."""
