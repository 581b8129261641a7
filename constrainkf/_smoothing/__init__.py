"""Smoothing: the most probable whole trajectory that meets the constraints."""
