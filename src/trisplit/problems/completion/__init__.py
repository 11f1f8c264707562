"""Matrix completion with a nuclear-norm penalty."""
