"""The proximal Newton method, for a data fit beside bounds and kinks on single entries."""
