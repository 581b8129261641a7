"""Copies of filterpy's classes, which forks and trackers have in place of the originals."""

from __future__ import annotations

from functools import lru_cache

from .._errors import ConstraintError
from .adapter import Adapter

_NO_COVARIANCE = ("gh", "hinfinity", "leastsq", "memory")
_CLASSES = (
    "KalmanFilter",
    "ExtendedKalmanFilter",
    "UnscentedKalmanFilter",
    "CubatureKalmanFilter",
    "EnsembleKalmanFilter",
    "FadingKalmanFilter",
    "FixedLagSmoother",
    "IMMEstimator",
    "InformationFilter",
    "MMAEFilterBank",
    "SquareRootKalmanFilter",
)


class Copy(Adapter):
    """Stands for the adapter of filterpy's class ``like``, which the registry looks up."""

    def __init__(self, base: type, like: str, edited: bool) -> None:
        self.base, self.like, self.edited = base, like, edited

    def __reduce__(self) -> tuple[object, ...]:
        return treat_as, (self.base, self.like, self.edited)


# A tracker's filters then share one plugin, and so one registry.
_shared = lru_cache(maxsize=32)(Copy)


def treat_as(cls: type, like: str, edited: bool = True) -> Adapter:
    """An adapter for a copy of one of filterpy's classes, to pass in ``plugins``.

    Parameters
    ----------
    cls : class
        The copy. Its subclasses are served too.
    like : str
        The name of filterpy's class, such as "KalmanFilter".
    edited : bool
        Its methods are run as a subclass's overrides are, which is safe whatever they do. Pass
        False if they do just what filterpy's do, for filterpy's speed and smoother.
    """
    if not isinstance(cls, type) or not isinstance(like, str) or like not in _CLASSES:
        raise ConstraintError(
            f"treat_as was given {cls!r} and {like!r}. "
            f"Pass the copy's class, and one of these names: {', '.join(_CLASSES)}."
        )
    return _shared(cls, like, bool(edited))


def refusal(kf: object) -> str:
    """Why no adapter serves this filter, and what to do instead."""
    cls = type(kf)
    lead = f"a {cls.__module__}.{cls.__qualname__} is not supported"
    for package, _, inner in (c.__module__.partition(".") for c in cls.__mro__):
        if package in ("filterpy", "bayesian_filters") and inner.startswith(_NO_COVARIANCE):
            return (
                f"{lead}: it has no covariance of its error, which says which feasible state is "
                "nearest. Call constrainkf.project(x, P, constraints) on its estimate, with a P "
                "of your choice."
            )
    if isinstance(kf, type) or not hasattr(kf, "x"):
        return (
            f"{lead}: it keeps no state x. Pass an instance of one of filterpy's Kalman filters, "
            "add a plugin with an adapter, or call constrainkf.project(x, P, constraints)."
        )
    named = [c.__name__ for c in cls.__mro__ if c.__name__ in _CLASSES]
    marks = {"points_fn": "UnscentedKalmanFilter", "predict_x": "ExtendedKalmanFilter"}
    like = [*(name for mark, name in marks.items() if hasattr(kf, mark)), *named, "KalmanFilter"][0]
    return (
        f"{lead}. If it is a copy of one of filterpy's classes, say which: "
        f'kf = ck.constrain(kf, ..., plugins=[ck.treat_as(type(kf), "{like}")]). '
        "Otherwise add a plugin with an adapter."
    )
