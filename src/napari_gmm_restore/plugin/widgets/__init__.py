"""The dock widgets, their controls and their background jobs."""
