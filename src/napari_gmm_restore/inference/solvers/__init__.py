"""One solver for each kind of H."""
