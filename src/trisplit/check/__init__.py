"""The check of a result. It knows the terms, and no solver."""
