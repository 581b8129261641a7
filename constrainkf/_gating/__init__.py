"""Validation gates: leaving out the measurements and the constraints that a step contradicts."""
