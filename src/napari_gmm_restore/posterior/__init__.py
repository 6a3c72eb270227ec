"""Variance calibration and texture classes."""
