"""The solver for masks and decimation."""
