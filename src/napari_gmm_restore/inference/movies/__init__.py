"""Long movies: each place is learned from hundreds of its frames."""
