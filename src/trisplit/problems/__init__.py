"""Ready-made problems: each a formulation and a certificate. Import the public names from ``trisplit``."""
