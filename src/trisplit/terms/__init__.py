"""What a problem is made of. Import the public names from ``trisplit``."""
