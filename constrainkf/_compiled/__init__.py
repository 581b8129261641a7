"""The compiled engine: everything that imports Numba."""
