"""Solvers for the nearest feasible state, and for whole runs. Each ends with a ``Status``."""
