"""Planes and overlapping tiles, on a thread pool or on Dask."""
