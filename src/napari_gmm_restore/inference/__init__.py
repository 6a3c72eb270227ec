"""The fit that all tiles share, and the solvers that restore each of them."""
