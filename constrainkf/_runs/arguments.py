"""Reading the arguments that ``filter_many``, ``smooth`` and ``fit`` share."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from filterpy.kalman import KalmanFilter

from .._adapters.measurements import require_columns
from .._adapters.noise import require_variances
from .._errors import ArgumentError, ConstraintError
from .._inputs import estimate
from .._linalg.arrays import Array
from .._memory import room_for
from .._tables.batch_filter import CONSTRAINTS, is_uneven
from .._tables.containers import is_xarray
from .._tables.labels import Labels, is_numbering
from .._tables.panel import Panel, at_steps, padded, read_panel
from .._tables.per_step import Kind, PerStep, Steps, by_key, read_steps
from .._tables.table import as_array, read_column
from .._tables.timeline import Timeline, timeline
from .._wrapper.constrain import constrain
from .._wrapper.driver import Driver, driver_of
from .._wrapper.state import State
from .batch import Batch, Stepped
from .matrices import MATRICES, read_matrices, weightless

# For arguments of filterpy's ``batch_filter`` that the runs do not have.
_INSTEAD = {
    "update_first": "Each step predicts first. For a first step that does not, pass Fs and Qs "
    "that begin with the identity and zero.",
    "gate": "Set it on the filter, as in kf.gate = 1e-4.",
    "Bs": "Pass predict={'B': per_step(Bs)}.",
}


class Recording(NamedTuple):
    """The measurements as they were given, the steps of their run, and their values at those."""

    panel: Panel
    steps: Timeline
    zs: Array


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
    lazy = getattr(zs, "size", 0) if getattr(zs, "chunks", None) else 0
    n = np.size(kf.x) if lazy else 0
    results = lazy / (sensors or 1) * n * (1 + n * options.get("keep_P", True))
    remedy = "Pass keep_P=False, or fewer series."
    with room_for(8 * (lazy + results), "zs with its result", remedy):
        panel = read_panel(zs, sensors, is_scalar)
    if is_fixed:
        require_columns(kf, panel.labels.columns)
    steps = timeline(panel.labels, is_uneven(options))
    return Recording(panel, steps, at_steps(panel.values, panel.labels, steps))


def _by_label(value: Any, labels: Labels, shape: tuple[int, ...], what: str) -> Any:
    """A dict or a table that has an entry for each series' key, as a list."""
    if labels.keys is None:
        return value
    names = () if labels.index is None else labels.index.names
    if is_xarray(value) and (dim := next((d for d in value.dims if d in names), None)):
        value = dict(zip(value.get_index(dim), value.transpose(dim, ...).to_numpy(), strict=True))
    if hasattr(value, "iloc") and (
        value.shape != shape
        or (all(k in value.index for k in labels.keys) and not is_numbering(value.index))
    ):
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
    """A checked array for each series, from one whose first axis may have length one."""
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


def _read_inputs(template: Stepped, us: Any, recording: Recording, own_B: Any) -> Array:
    if (B := getattr(template, "B", 0) if own_B is None else 0) is None:
        raise ConstraintError("us was given, but the filter's B is None. Set kf.B.")
    labels, timeline = recording.panel.labels, recording.steps
    kind = Kind(1, lambda shape: np.ndim(B) < 2 or np.prod(shape) == np.shape(B)[1], "needs")
    steps = read_steps([us] if np.isscalar(us) else us, labels, timeline, "us", kind)
    rows = as_array(steps.entries, "us", blank=0.0)
    if rows.ndim > 3 or rows.shape[2:] > (1,):
        raise ConstraintError(f"us has shape {rows.shape}. Pass a row of inputs for each step.")
    rows = rows.reshape(len(rows), int(np.prod(rows.shape[1:])))
    return _finite(steps._replace(entries=rows).padded(timeline.lengths, 0.0), labels, "us")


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


def _read_time_steps(dts: Any, recording: Recording) -> Steps:
    """The entries of ``dts``. As in filterpy, None stands for the filter's own, and becomes NaN."""
    labels, kind = recording.panel.labels, Kind(0)
    steps = read_steps(dts, labels, recording.steps, "dts", kind)
    given = np.asarray(steps.entries)
    values = read_column(given, None, "dts")
    if values.size != len(values):
        raise ConstraintError(f"dts has shape {values.shape}. Pass one number for each step.")
    is_given = np.not_equal(given.ravel(), np.array(None))
    if len(bad := np.flatnonzero(is_given & ~np.isfinite(values.ravel()))):
        name = steps.name(bad[0], labels.keys, "dts")
        raise ConstraintError(
            f"{name} is {values.item(bad[0])}. Give every step a finite time step."
        )
    return steps._replace(entries=values.ravel())


def _check_keywords(kf: Any, method: str, names: Iterable[str]) -> None:
    """Refuse keywords that the method does not take, since Python's error would name our code."""
    parameters = inspect.signature(getattr(kf, method)).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    unknown = {*names} - {*parameters}
    for name in sorted(unknown & {"gate"} if takes_any else unknown):
        raise ArgumentError(
            f"{name}= is no option of this run, and no argument of the filter's {method}. "
            + _INSTEAD.get(name, "Leave it out.")
        )


def _sorted_options(
    driver: Driver, options: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """A run's own options, and by the name of each method the keywords that go to it."""
    others = dict(options)
    own = "constraints", "x0", "P0", "us", "dts", "keep_P", "predict", *MATRICES
    given = {name: value for name in own if (value := others.pop(name, None)) is not None}
    keywords = {"update": others, "predict": dict(given.get("predict", {}))}
    for method, names in (("update", "HR"), ("predict", ("F", "Q", "u", "dt"))):
        if keywords[method]:
            _check_keywords(driver.kf, method, keywords[method])
        for name in filter(keywords[method].__contains__, names):
            if f"{name}s" in given:
                raise ConstraintError(f"{name} and {name}s were both given. Pass only one.")
            # filterpy's own arguments have a form that every engine reads.
            is_own = driver.stock is KalmanFilter or (driver.stock and name in ("R", "dt"))
            if is_own and isinstance(keywords[method][name], PerStep):
                given[f"{name}s"] = keywords[method].pop(name).values
    return given, keywords


def read_batch(
    template: Stepped, recording: Recording, options: Mapping[str, Any]
) -> tuple[Batch, dict[str, Array]]:
    """The batch for a run, and for Hs and Rs a mask of the entries of z that have no row there."""
    driver, (panel, steps, zs) = template._constrainkf, recording
    kf, labels = driver.kf, panel.labels
    if driver.adapter.members or not hasattr(template, "update"):
        raise ConstraintError(
            f"filter_many cannot start a {type(kf).__name__} from an x and a P, and step it "
            "by predict and update. Loop over copies of it instead."
        )
    x, P = estimate(*driver.resume(driver.planned().get()))  # gaps are served even if unconstrained
    driver.keep(State())  # each series is a new track
    given, keywords = _sorted_options(driver, options)
    require_variances(kf, [n for n in "QR" if not {n, f"{n}s"} & {*given, *keywords["update"]}])

    each, unknown = dict[str, Steps](), dict[str, Array]()
    dts = None if steps.dts is None else Steps(steps.dts, steps.lengths.cumsum() - steps.lengths)
    has_functions = any(callable(given.get(name)) for name in ("Fs", "Qs"))
    if "dts" in given:
        dts = _read_time_steps(given["dts"], recording)
    if dts and (has_functions or "dts" in given) and _takes_dt(driver):
        each["dts"] = dts
    elif "dts" in given and not has_functions:
        raise ConstraintError(
            f"dts was given, but the predict of a {type(kf).__name__} takes no dt. "
            "Pass Fs and Qs as well, as functions of dt."
        )
    for name in filter(given.__contains__, MATRICES):
        each[name], mask = read_matrices(kf, name, given[name], labels, steps, zs, len(x), dts)
        unknown |= {} if mask is None else {name: mask}
    R = getattr(kf, "R", None) if keywords["update"].get("R") is None else keywords["update"]["R"]
    if "Rs" not in given and R is not None and (infinite := weightless(R, zs.shape[2])).any():
        unknown["Rs"] = infinite[None, None]
    if "constraints" in given:
        found = read_steps(given["constraints"], labels, steps, "constraints=", CONSTRAINTS)
        each["constraints"] = found._replace(entries=list(found.entries))
    for method, own in keywords.items():
        kind = Kind(1, in_gaps="needs" if method == "predict" else "next", is_numeric=False)
        for name, value in list(own.items()):
            if isinstance(value, PerStep):
                each[f"{method} {name}"] = read_steps(own.pop(name), labels, steps, name, kind)
            elif type(value) is tuple:
                for i in [i for i, item in enumerate(value) if isinstance(item, PerStep)]:
                    each[f"{method} {name} {i}"] = read_steps(value[i], labels, steps, name, kind)
                own[name] = tuple(None if isinstance(item, PerStep) else item for item in value)

    B = each.get("predict B", keywords["predict"].get("B"))
    return Batch(
        template,
        labels.keys,
        steps.lengths,
        np.where(unknown["Rs"], np.nan, zs) if "Rs" in unknown else zs,
        x0=_per_series(given.get("x0", x), labels, x.shape, "x0"),
        P0=_covariances(given.get("P0", P), labels, len(x)),
        us=_read_inputs(template, given["us"], recording, B) if "us" in given else None,
        each=each,
        update_kwargs=keywords["update"],
        keep_P=bool(options.get("keep_P", True)),
        predict_kwargs=keywords["predict"],
        repeats=None if steps.repeats is None else padded(steps.repeats, steps.lengths, 0) > 0,
    ), unknown
