"""The solver for an H that blurs."""
