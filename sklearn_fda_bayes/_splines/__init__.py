"""Spline bases, their penalties, and the designs built from them."""
