"""Functional principal components of dense, gappy and sparse curves."""
