"""One file for each method, and what they share."""
