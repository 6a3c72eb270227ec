"""Gaussian mixtures over patches."""
