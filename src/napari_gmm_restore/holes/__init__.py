"""Filling of painted regions, shared by all methods."""
