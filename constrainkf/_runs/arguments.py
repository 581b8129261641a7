"""Reading the arguments that ``filter_many``, ``smooth`` and ``fit`` share."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Mapping
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
from filterpy.kalman import KalmanFilter

from .._adapters.measurements import require_columns
from .._adapters.noise import require_variances
from .._errors import ArgumentError, ConstraintError
from .._inputs import estimate
from .._linalg.arrays import Array
from .._memory import room_for
from .._tables.labels import Labels, is_numbering
from .._tables.panel import padded, read_panel
from .._tables.per_step import CONSTRAINTS, Kind, by_key, per_step, read_steps
from .._tables.table import as_array, read_column, read_table
from .._tables.timeline import Steps, Timeline, timeline
from .._wrapper.constrain import constrain
from .._wrapper.driver import Driver, driver_of
from .._wrapper.state import State
from .batch import Batch, Stepped
from .matrices import MATRICES, checked, read_matrices

_OWN = "constraints", "x0", "P0", "us", "dts", "keep_P", "predict", *MATRICES
# For arguments of filterpy's ``batch_filter`` that the runs do not have.
_INSTEAD = {
    "update_first": "Each step predicts first. For a first step that does not, pass Fs and Qs "
    "that begin with the identity and zero.",
    "gate": "Set it on the filter, as in kf.gate = 1e-4.",
    "Bs": "Pass predict={'B': per_step(Bs)}.",
}


class Recording(NamedTuple):
    steps: Timeline
    zs: Array  # by series and step
    shape: tuple[int, ...] | None  # as they were given, if that was one array


def template_of(kf: Any) -> Stepped:
    """A wrapped copy, which a run is free to change."""
    template: Stepped = copy.deepcopy(kf)
    template = template if driver_of(template) else constrain(template)
    template._constrainkf.used()
    return template


def read_measurements(template: Stepped, zs: Any, options: Mapping[str, Any]) -> Recording:
    """Read zs for a run whose other arguments are ``options``."""
    kf = template._constrainkf.kf
    sensors = getattr(kf, "dim_z", None) or getattr(kf, "_dim_z", None)
    # dim_z may be wrong, since a wrapper takes a z of any size that fits the model.
    H, R = getattr(kf, "H", 0), getattr(kf, "R", 0)
    is_fixed = all(options.get(name) is None for name in ("Hs", "Rs", "H", "R"))
    is_scalar = is_fixed and len(np.atleast_2d(H)) == np.size(R) == 1
    lazy = getattr(zs, "size", 0) if getattr(zs, "chunks", None) else 0  # as Dask's arrays are
    n = np.size(kf.x) if lazy else 0
    needed = 8 * lazy * (1 + n * (1 + n * options.get("keep_P", True)) / (sensors or 1))
    with room_for(needed, "zs with its result", "Pass keep_P=False, or fewer series."):
        rows, labels, shape = read_panel(zs, sensors, is_scalar)
    require_columns(kf, labels.columns if is_fixed else None)
    rows = (steps := timeline(labels, options)).spread(rows)
    return Recording(steps, padded(rows, steps.lengths) if rows.ndim == 2 else rows, shape)


def _per_series(value: Any, labels: Labels, shape: tuple[int, ...], what: str) -> Array:
    """x0 or P0 for each series, from one for all, or from one each by position or by key."""
    keys, whole = labels.keys, (len(labels.lengths), *shape)
    value, index, _ = read_table(value, what, getattr(labels.index, "names", ()))
    if index is not None and isinstance(keys, list):
        # An index need not be one of keys: it may name the states of one value, or be a numbering.
        signs = value.shape != shape, not is_numbering(index)
        if any(signs) if all(key in index for key in keys) else all(signs):
            value = dict(zip(index, value, strict=True))
    if keys is not None and isinstance(value, Mapping):
        value = as_array(by_key(value, keys, what), what)
        value = value.reshape(whole) if value.size == prod(whole) else value
    array = as_array(value, what)
    if array.shape not in (shape, whole, *[(*shape, 1), (*whole, 1)] * (what == "x0")):
        raise ConstraintError(
            f"{what} has shape {array.shape}. Pass {shape} for all series, or {whole} for one each."
        )
    array, names = array.reshape(-1, *shape), keys or [0]
    return np.broadcast_to(checked(array, what, lambda w, i: f"series {names[i]!r}: {w}"), whole)


def _read_inputs(us: Any, steps: Timeline, B: Any) -> Array:
    if B is None:
        raise ConstraintError("us was given, but the filter's B is None. Set kf.B.")
    kind = Kind(1, lambda shape: np.ndim(B) < 2 or prod(shape) == np.shape(B)[1], "needs")
    found = read_steps([us] if np.isscalar(us) else us, steps, "us", kind)
    rows, name = as_array(found.entries, "us", blank=0.0), partial(found.name, steps.labels)
    if rows.ndim > 3 or rows.shape[2:] > (1,):
        raise ConstraintError(f"us has shape {rows.shape}. Pass a row of inputs for each step.")
    rows = checked(rows.reshape(len(rows), prod(rows.shape[1:])), "us", name)
    each = found._replace(entries=rows).padded(steps.lengths, 0.0)
    return np.broadcast_to(each, (len(steps.lengths), *each.shape[1:]))


def _takes_dt(kf: object) -> bool:
    """Whether its ``predict`` names a dt, or may pass one on to a base class's that does."""
    for cls in (cls for cls in type(kf).__mro__ if "predict" in vars(cls)):
        parameters = inspect.signature(vars(cls)["predict"]).parameters
        if "dt" in parameters or not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
            return "dt" in parameters
    return False


def _read_time_steps(dts: Any, steps: Timeline) -> Steps:
    """The entries of ``dts``. As in filterpy, None stands for the filter's own, and becomes NaN."""
    found = read_steps(dts, steps, "dts", Kind(0))
    values = read_column(given := np.asarray(found.entries), None, "dts")
    if values.size != len(values):
        raise ConstraintError(f"dts has shape {values.shape}. Pass one number for each step.")
    checked(np.where(given == np.array(None), 0, values), "dts", partial(found.name, steps.labels))
    return found._replace(entries=values.ravel())


def _sort_out(driver: Driver, method: str, own: dict[str, Any], given: dict[str, Any]) -> None:
    """Check a method's ``own`` keywords. Those that every engine can read join the ``given``."""
    parameters = inspect.signature(getattr(driver.kf, method)).parameters if own else {}
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    for name in sorted({*own} - {*parameters}):  # Python's error would name our code
        if name == "gate" or not takes_any:
            raise ArgumentError(
                f"{name}= is no option of this run, and no argument of the filter's {method}. "
                + _INSTEAD.get(name, "Leave it out.")
            )
    for name in filter(own.__contains__, "HR" if method == "update" else ("F", "Q", "u", "dt")):
        if f"{name}s" in given:
            raise ConstraintError(f"{name} and {name}s were both given. Pass only one.")
        is_filterpys = driver.stock is KalmanFilter or (driver.stock and name in ("R", "dt"))
        if is_filterpys and isinstance(own[name], per_step):
            given[f"{name}s"] = own.pop(name).values


def _marked(method: str, own: dict[str, Any], steps: Timeline) -> dict[str, Steps]:
    """Take the values that are ``per_step`` out of a method's keywords, and read them."""
    kind, found = Kind(1, in_gaps="needs" if method == "predict" else "next", is_numeric=False), {}
    for name, value in list(own.items()):
        if isinstance(value, per_step):
            found[f"{method} {name}"] = read_steps(own.pop(name), steps, name, kind)
        elif type(value) is tuple:
            for i in [i for i, item in enumerate(value) if isinstance(item, per_step)]:
                found[f"{method} {name} {i}"] = read_steps(value[i], steps, name, kind)
            own[name] = tuple(None if isinstance(item, per_step) else item for item in value)
    return found


def read_batch(
    template: Stepped, recording: Recording, options: Mapping[str, Any]
) -> tuple[Batch, dict[str, Array]]:
    """The batch for a run, and for Hs and Rs a mask of the entries of z that have no row there."""
    driver, kf, (steps, zs, _) = template._constrainkf, template._constrainkf.kf, recording
    if driver.adapter.members or not hasattr(template, "update"):
        raise ConstraintError(
            f"filter_many cannot start a {type(kf).__name__} from an x and a P, and step it "
            "by predict and update. Loop over copies of it instead."
        )
    x, P = estimate(*driver.resume(driver.planned().get()))  # gaps are served even if unconstrained
    driver.keep(State())  # each series is a new track
    given = {name: options[name] for name in _OWN if options.get(name) is not None}
    update = {name: value for name, value in options.items() if name not in _OWN}
    _sort_out(driver, "update", update, given)
    _sort_out(driver, "predict", predict := dict(given.get("predict", {})), given)
    require_variances(kf, [name for name in "QR" if not {name, f"{name}s"} & {*given, *update}])
    each = _marked("update", update, steps) | _marked("predict", predict, steps)

    has_functions = callable(given.get("Fs")) or callable(given.get("Qs"))
    steps = steps._replace(dts=_read_time_steps(given["dts"], steps)) if "dts" in given else steps
    if steps.dts and (has_functions or "dts" in given) and _takes_dt(kf):
        each["dts"] = steps.dts
    elif "dts" in given and not has_functions:
        raise ConstraintError(
            f"dts was given, but the predict of a {type(kf).__name__} takes no dt. "
            "Pass Fs and Qs as well, as functions of dt."
        )
    matrices, unknown = read_matrices(kf, given, update.get("R"), steps, zs, len(x))
    if "constraints" in given:
        found = read_steps(given["constraints"], steps, "constraints=", CONSTRAINTS)
        each["constraints"] = found._replace(entries=list(found.entries))
    B = 0 if "predict B" in each or predict.get("B") is not None else getattr(kf, "B", 0)
    return Batch(
        template,
        steps.labels.keys,
        steps.lengths,
        np.where(unknown["Rs"], np.nan, zs) if "Rs" in unknown else zs,
        x0=_per_series(given.get("x0", x), steps.labels, x.shape, "x0"),
        P0=_per_series(given.get("P0", P), steps.labels, P.shape, "P0"),
        us=_read_inputs(given["us"], steps, B) if "us" in given else None,
        each=each | matrices,
        update_kwargs=update,
        keep_P=bool(options.get("keep_P", True)),
        predict_kwargs=predict,
        repeats=None if steps.repeats is None else padded(steps.repeats, steps.lengths, 0) > 0,
    ), unknown
