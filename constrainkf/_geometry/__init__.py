"""Computational geometry for routes and areas, as functions on arrays."""
