"""Files in and reports out. Only ``trisplit.plot`` is public."""
