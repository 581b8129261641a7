"""The base class of adapters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from numpy import ndarray

from .._errors import PluginError
from .._inputs import FLOAT, flat, numbers, square_matrix
from .._linalg.arrays import Array
from .._linalg.roots import semidefinite_cholesky, well_conditioned_cholesky
from .call import FilterCall


class Adapter:
    """Drives one class of filter. As it stands, it suits any filter written like filterpy's.

    One adapter serves all filters of a class, so it must keep no state. The filter needs a
    ``__dict__``: a class with only slots is refused.

    Attributes
    ----------
    base : class, optional
        The class that it was written for. With it, the adapter can be passed in ``plugins``, and
        an override in a subclass sees the constraints hold as soon as ``super()`` returns. A
        ``get_prediction`` that returns (x, P) is then constrained as ``predict`` is.
    predictions, updates : tuple of str
        The methods that predict, and those that take in a measurement as their first argument.
        One that does both is named in both.
    batches : tuple of str
        Methods that take a sequence of measurements first, and call the filter's own steps.
    unsupported : tuple of str
        Methods that would get past the constraints. On a constrained filter they raise.
    members : str, optional
        For a bank of filters, the attribute that lists them. Each is constrained, and the bank's
        own estimate is then only projected.
    """

    base: type | None = None
    predictions: tuple[str, ...] = ("predict",)
    updates: tuple[str, ...] = ("update",)
    batches: tuple[str, ...] = ()
    unsupported: tuple[str, ...] = ()
    members: str | None = None

    def read(self, kf: Any) -> tuple[Array, Array]:
        """The filter's x, flat or a column, and its P, as float arrays.

        Parameters
        ----------
        kf : filter
            The original, not its wrapper.
        """
        x, P = kf.x, kf.P
        if type(x) is not ndarray or x.dtype is not FLOAT or (x.ndim != 1 and x.shape[1:] != (1,)):
            x = numbers(x, "the state x")
            x = kf.x = x if x.shape[1:] == (1,) else flat(x, "the state x")
        if type(P) is not ndarray or P.dtype is not FLOAT or P.ndim != 2:
            P = kf.P = square_matrix(P, len(x), "the covariance P")
        return x, P

    def write(self, kf: Any, x: Array, P: Array, stage: str | None) -> None:
        """Store an estimate.

        Parameters
        ----------
        kf : filter
            The original, not its wrapper.
        x, P : arrays
            The estimate, with x shaped as ``read`` gave it.
        stage : "prior", "post" or None
            Which of the filter's copies of the estimate to set too. None is for x and P alone.
        """
        kf.x = x
        kf.P = P
        if stage == "post":
            kf.x_post = x.copy()
            kf.P_post = P.copy()
        elif stage == "prior":
            kf.x_prior = x.copy()
            kf.P_prior = P.copy()

    def innovation(self, kf: Any) -> tuple[Any, Any, Any] | None:
        """The last update's y, S and K as KalmanFilter means them, or None if they are not kept.

        Parameters
        ----------
        kf : filter
            The original, not its wrapper.
        """
        y, S, K = (getattr(kf, name, None) for name in "ySK")
        return None if y is None or S is None else (y, S, K)

    def check_settings(self, kf: Any, settings: Mapping[str, Any]) -> None:
        """Raise ``ConstraintError`` if these arguments of ``constrain`` cannot be served.

        Parameters
        ----------
        kf : filter
            The original, not its wrapper.
        settings : mapping
            The arguments by name, ``constraints`` among them.
        """

    def around(self, call: FilterCall) -> Any:
        """Make a call to a filter that has constraints, and return its result.

        Override it for a filter that holds more than x and P, such as an ensemble. If it raises,
        the filter's attributes and the contents of its arrays are put back.

        Parameters
        ----------
        call : FilterCall
            By default it is simply run.
        """
        return call.run()

    @staticmethod
    def root(P: Array) -> Array:
        """Cholesky's lower factor, or its limit if P is singular, as an equality makes it.

        Parameters
        ----------
        P : (n, n) array
            A covariance.
        """
        L = well_conditioned_cholesky(P, P)
        return semidefinite_cholesky(P).T if L is None else L


def check_names(adapter: Adapter, cls: type) -> None:
    """A misspelt name would leave the filter unconstrained."""
    title = type(adapter).__name__
    for field in ("predictions", "updates", "batches", "unsupported"):
        names = getattr(adapter, field)
        if isinstance(names, str):
            raise PluginError(f"{title}.{field} is a string. Write a tuple: ({names!r},).")
        # A filter need not predict, and only some of its versions may have an unsupported method.
        optional = field == "unsupported" or names is Adapter.predictions
        for name in () if optional else names:
            if not callable(getattr(cls, name, None)):
                raise PluginError(
                    f"{title}.{field} names {name!r}, but a {cls.__name__} has no such method. "
                    "Correct the adapter."
                )
    if not adapter.updates:
        raise PluginError(f"{title}.updates is empty. Name the methods that take a measurement.")
