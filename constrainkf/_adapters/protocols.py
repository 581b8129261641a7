"""What the adapters read and write in filterpy's three filters, and in copies of them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

from .._linalg.arrays import Array

Residual = Callable[[Array, Array], Array]


class Filterpy(Protocol):
    """The model's matrices are as the user set them, until ``tidy`` has read them."""

    x: Array
    P: Array
    x_prior: Array
    P_prior: Array
    x_post: Array
    P_post: Array
    Q: Any
    R: Any
    z: Any
    y: Array
    S: Array
    SI: Array
    K: Array
    _log_likelihood: float | None  # until it is asked for
    inv: Callable[[Array], Array]  # the EKF has none


class Extended(Filterpy, Protocol):
    F: Any
    B: Any
    dim_z: int
    predict: Callable[..., None]


class Kalman(Extended, Protocol):
    H: Any
    M: Any


class SigmaPoints(Protocol):
    sqrt: Callable[[Array], Array]

    def sigma_points(self, x: Array, P: Array) -> Array: ...


class Unscented(Filterpy, Protocol):
    fx: Callable[..., Array]
    hx: Callable[..., Array]
    residual_x: Residual
    residual_z: Residual
    z_mean: Callable[[Array, Array], Array] | None
    compute_process_sigmas: Callable[..., None]
    points_fn: SigmaPoints
    sigmas_f: Array
    sigmas_h: Array
    Wm: Array
    _dt: float
    _dim_z: int
