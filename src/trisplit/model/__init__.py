"""A sum in one scaled form, and its views: as a split f + g + h, and as a conic program."""
