"""trisplit beside its peers, at equal accuracy."""
