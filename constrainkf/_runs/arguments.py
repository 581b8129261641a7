"""Reading the arguments that ``filter_many``, ``smooth`` and ``fit`` share."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._adapters.noise import require_variances
from .._errors import ArgumentError, ConstraintError
from .._inputs import estimate
from .._linalg.arrays import Array
from .._memory import room_for
from .._tables.batch_filter import has_even_steps
from .._tables.labels import Labels, is_numbering
from .._tables.panel import Panel, read_panel
from .._tables.per_step import Steps, by_key, one_per_step, placed, read_steps
from .._tables.table import as_array, read_column
from .._wrapper.constrain import constrain
from .._wrapper.driver import Driver, driver_of
from .._wrapper.state import State
from .batch import Batch, Stepped
from .matrices import MATRICES, read_matrices, weightless

# For arguments of filterpy's ``batch_filter`` that the runs do not have.
_INSTEAD = {
    "update_first": "Each step predicts first. For a first step that does not, pass Fs and Qs "
    "that begin with the identity and zero.",
    "Bs": "Set kf.B to the identity, and pass each step's B u as us.",
}


def template_of(kf: Any) -> Stepped:
    """A wrapped copy, which a run is free to change."""
    template: Stepped = copy.deepcopy(kf)
    template = template if driver_of(template) else constrain(template)
    template._constrainkf.used()
    return template


def read_measurements(template: Stepped, zs: Any, options: Mapping[str, Any]) -> Panel:
    """``options`` are the other arguments of the run."""
    kf = template._constrainkf.kf
    sensors = getattr(kf, "dim_z", None) or getattr(kf, "_dim_z", None)
    # dim_z may be wrong, since a wrapper takes a z of any size that fits the model.
    H, R = (options.get(name, getattr(kf, name, 0)) for name in "HR")
    is_scalar = options.get("Hs") is None and len(np.atleast_2d(H)) == np.size(R) == 1
    lazy = getattr(zs, "size", 0) if getattr(zs, "chunks", None) else 0
    n = np.size(kf.x) if lazy else 0
    results = lazy / (sensors or 1) * n * (1 + n * options.get("keep_P", True))
    with room_for(
        8 * (lazy + results), "zs with its result", "Pass keep_P=False, or fewer series."
    ):
        panel = read_panel(zs, sensors, is_scalar)
    panel.labels.check(has_even_steps(options))
    return panel


def _by_label(value: Any, labels: Labels, shape: tuple[int, ...], what: str) -> Any:
    """A dict or a table that has an entry for each series' key, as a list."""
    if labels.keys is None:
        return value
    if hasattr(value, "iloc") and value.shape != shape:
        rows = dict(zip(value.index, as_array(value, what), strict=True))
        by_position = is_numbering(value.index) and not all(key in rows for key in labels.keys)
        value = value if by_position or isinstance(labels.keys, range) else rows
    if not isinstance(value, Mapping):
        return value
    found = as_array(by_key(value, labels.keys, what), what)
    return found.reshape(-1, *shape) if found[0].size == np.prod(shape) else found


def _series_name(labels: Labels, series: int) -> str:
    return f"series {(labels.keys or [0])[series]!r}"


def _per_series(value: Any, labels: Labels, shape: tuple[int, ...], what: str) -> Array:
    array, series = as_array(_by_label(value, labels, shape, what), what), len(labels.lengths)
    if len(shape) == 1 and array.shape[-2:] == (*shape, 1) and array.shape != (series, *shape):
        array = array[..., 0]  # columns
    if array.shape not in (shape, (series, *shape)):
        raise ConstraintError(
            f"{what} has shape {array.shape}. "
            f"Pass {shape} for all series, or {(series, *shape)} for one each."
        )
    return _finite(array.reshape(-1, *shape), labels, what)


def _finite(array: Array, labels: Labels, what: str) -> Array:
    """For each series, from an array whose first axis may have length one."""
    if len(bad := np.argwhere(~np.isfinite(array))):
        where = _series_name(labels, bad[0, 0]) + (f", step {bad[0, 1]}" if what == "us" else "")
        raise ConstraintError(f"{where}: {what} contains NaN or infinity. Give it finite values.")
    return np.broadcast_to(array, (len(labels.lengths), *array.shape[1:]))


def _covariances(P0: Any, labels: Labels, n: int) -> Array:
    Ps = _per_series(P0, labels, (n, n), "P0")
    distinct = Ps if Ps.strides[0] else Ps[:1]
    values = np.linalg.eigvalsh(distinct)
    skew = np.abs(distinct - distinct.transpose(0, 2, 1)).max(axis=(1, 2))
    bad = np.flatnonzero(np.maximum(-values[:, 0], skew) > 1e-6 * values[:, -1])
    if len(bad):
        raise ConstraintError(
            f"{_series_name(labels, bad[0])}: P0 is not symmetric and positive semi-definite. "
            "Pass a covariance."
        )
    return Ps


def _read_inputs(template: Stepped, us: Any, labels: Labels) -> Array:
    if (B := getattr(template, "B", 0)) is None:
        raise ConstraintError("us was given, but the filter's B is None. Set kf.B.")

    def fits(shape: tuple[int, ...]) -> bool:
        """A vector, or a column as ``batch_filter`` takes it."""
        if np.ndim(B) == 2:
            return len(shape) <= 2 and np.prod(shape) == np.shape(B)[1] and shape[1:] <= (1,)
        return len(shape) < 2 or (shape[1:] == (1,) and shape[0] != labels.longest)

    labels = labels._replace(keys=labels.keys or range(len(labels.lengths)))
    steps = read_steps([us] if np.isscalar(us) else us, labels, "us", fits)
    rows = as_array(steps.entries, "us", blank=0.0)
    if rows.ndim > 3 or rows.shape[2:] > (1,):
        raise ConstraintError(f"us has shape {rows.shape}. Pass a row of inputs for each step.")
    rows = rows.reshape(len(rows), int(np.prod(rows.shape[1:])))
    return _finite(steps._replace(entries=rows).padded(labels.lengths, 0.0), labels, "us")


def _takes_dt(driver: Driver) -> bool:
    """Whether its ``predict`` names a dt, or may pass one on to a base class's that does."""
    for cls in type(driver.kf).__mro__:
        if "predict" in vars(cls):
            parameters = inspect.signature(vars(cls)["predict"]).parameters
            if "dt" in parameters:
                return True
            if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
                break
    return False


def _read_time_steps(driver: Driver, dts: Any, labels: Labels) -> Steps:
    """As in filterpy, None stands for the filter's own."""
    if not _takes_dt(driver):
        raise ConstraintError(
            f"dts was given, but the predict of a {type(driver.kf).__name__} takes no dt. "
            "Pass each step's matrices as Fs and Qs instead."
        )
    steps = read_steps(dts, labels, "dts", lambda shape: bool(np.prod(shape) == 1))
    values = read_column(np.asarray(steps.entries), None, "dts")
    if values.size != len(values):
        raise ConstraintError(f"dts has shape {values.shape}. Pass one number for each step.")
    each = zip(steps.entries, values.ravel().tolist(), strict=True)
    found = [None if given is None else dt for given, dt in each]
    for i, dt in enumerate(found):
        if dt is not None and not np.isfinite(dt):
            name = steps.name(i, labels.keys, "dts")
            raise ConstraintError(f"{name} is {dt}. Give every step a finite time step.")
    return steps._replace(entries=found)


def _check_update_arguments(kf: Any, names: set[str]) -> None:
    """Those that the run does not know go to ``update``, whose error would name our own code."""
    parameters = inspect.signature(kf.update).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    for name in () if takes_any else sorted(names - {*parameters}):
        raise ArgumentError(
            f"{name}= is no option of this run, and no argument of the filter's update. "
            + _INSTEAD.get(name, "Leave it out.")
        )


def _read_constraints(given: Any, labels: Labels) -> Steps:
    entries, starts = placed(given, labels, "constraints=")
    if starts is None:
        entries = one_per_step(entries, labels.longest, "constraints=")
    return Steps(list(entries), starts)


def read_batch(
    template: Stepped, panel: Panel, options: Mapping[str, Any]
) -> tuple[Batch, dict[str, Array]]:
    """With it, for Hs and Rs, the entries of z that they had NaN for."""
    driver, (zs, labels, _), others = template._constrainkf, panel, dict(options)
    if driver.adapter.members or not hasattr(template, "update"):
        raise ConstraintError(
            f"filter_many cannot start a {type(driver.kf).__name__} from an x and a P, and step it "
            "by predict and update. Loop over copies of it instead."
        )
    x, P = estimate(*driver.resume(driver.planned().get()))  # gaps are served even if unconstrained
    driver.keep(State())  # each series is a new track
    own = "constraints", "x0", "P0", "us", "dts", "keep_P", *MATRICES
    given = {name: value for name in own if (value := others.pop(name, None)) is not None}
    if others:
        _check_update_arguments(driver.kf, {*others})
    if twice := others.keys() & {name[0] for name in MATRICES if name in given}:
        raise ConstraintError(f"{min(twice)} and {min(twice)}s were both given. Pass only one.")

    unchanged = [name for name in "QR" if not {name, f"{name}s"} & {*given, *others}]
    require_variances(driver.kf, unchanged)

    us = _read_inputs(template, given["us"], labels) if "us" in given else None
    x0 = _per_series(given.get("x0", x), labels, x.shape, "x0")
    P0 = _covariances(given.get("P0", P), labels, len(x))
    each, unknown = dict[str, Steps](), dict[str, Array]()
    if "dts" in given:
        each["dts"] = _read_time_steps(driver, given["dts"], labels)
    for name in filter(given.__contains__, MATRICES):
        each[name], mask = read_matrices(driver.kf, name, given[name], zs, labels, len(x))
        unknown |= {} if mask is None else {name: mask}
    R = getattr(driver.kf, "R", None) if others.get("R") is None else others["R"]
    if "Rs" not in given and R is not None and (infinite := weightless(R, zs.shape[2])).any():
        unknown["Rs"] = infinite[None, None]
    if "Rs" in unknown:
        zs = np.where(unknown["Rs"], np.nan, zs)
    if "constraints" in given:
        each["constraints"] = _read_constraints(given["constraints"], labels)
    keep_P = bool(options.get("keep_P", True))
    return Batch(
        template, labels.keys, labels.lengths, zs, x0, P0, us, each, others, keep_P
    ), unknown
