"""Linear algebra, as functions on arrays. Nothing here knows filterpy or pluggy.

Shapes, here and in the layers above: ``n`` states and ``q`` rows. ``x`` is (n,), ``P`` is (n, n),
and a root ``L`` is any (n, k) matrix with L Lᵀ = P. Every tolerance is relative, so units never
matter.
"""
