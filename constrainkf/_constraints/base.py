"""What all constraints share: a name, immutability, pickling, and a sorting of their rows."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from .._errors import ArgumentError, ConstraintError, InfeasibleError, warn
from .._inputs import flat, numbers, read_gate, require_finite, require_symmetric, square_matrix
from .._linalg.arrays import Array, count
from .._linalg.roots import deviations, spectrum

FORMAT = 5  # of pickled constraints and filters
Indices: TypeAlias = "ArrayLike | slice | None"
Init = TypeVar("Init", bound=Callable[..., None])
_CACHES = "_cache", "_system"  # what a constraint keeps only to save time
_SCIPYS_NAMES = {"lb": "lower", "ub": "upper", "jac": "jacobian"}


def explains_arguments(init: Init) -> Init:
    """Python's own error would name a private base class, and not what to write instead."""

    @functools.wraps(init)
    def checked(self: Constraint, *args: object, **kwargs: object) -> None:
        try:
            init(self, *args, **kwargs)
        except TypeError:
            signature = inspect.signature(init)
            try:
                signature.bind(self, *args, **kwargs)
            except TypeError as error:
                names = list(signature.parameters)[1:]
                meant = [(k, _SCIPYS_NAMES[k]) for k in kwargs if _SCIPYS_NAMES.get(k) in names]
                hints = "".join(f" Write {ours}= for SciPy's {theirs}=." for theirs, ours in meant)
                raise ArgumentError(f"{self._kind}({', '.join(names)}): {error}.{hints}") from None
            raise

    return cast(Init, checked)


def check_format(state: dict[str, Any]) -> None:
    if state["format"] > FORMAT:
        raise ConstraintError("this pickle comes from a later constrainkf. Upgrade to open it.")


class Layout(NamedTuple):
    """What a constraint asks of its values f: lower ≤ mix f ≤ upper, with independent noise.

    ``mix`` is None for the identity. Rows with equal bounds are equalities.
    """

    lower: Array
    upper: Array
    noise: Array
    mix: Array | None = None

    @property
    def is_limit(self) -> Array:
        """A mask of the soft inequalities."""
        return (self.noise > 0) & (self.lower != self.upper)  # type: ignore[no-any-return]

    def mixed(self, values: Array) -> Array:
        return values if self.mix is None else self.mix.dot(values)


class Constraint:
    """Base of the constraint classes. A constraint cannot be changed once it is made."""

    _fields: ClassVar[tuple[str, ...]] = ()
    _is_equality: ClassVar[bool] = False
    name: str | None
    _gate: float | None = None

    def _store(self, **fields: object) -> None:
        for value in fields.values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)
        self.__dict__.update(fields)

    def _begin(self, name: str | None, gate: float | None = None) -> str:
        """Store the name and any gate, and return what errors call this constraint."""
        if name is not None and not isinstance(name, str):
            raise ConstraintError(f"a constraint's name must be a string, not {name!r}.")
        self.__dict__["name"] = name
        if gate is not None:
            self.__dict__["_gate"] = read_gate(gate, f"{self._label}: gate")
        return self._label

    @property
    def _kind(self) -> str:
        return type(self).__name__

    @property
    def _label(self) -> str:
        return self._kind if self.name is None else f"{self._kind} {self.name!r}"

    @property
    def _details(self) -> str:
        """What tells it from others of its kind in an error, if anything does."""
        return ""

    def _layout(self, size: int) -> Layout:
        """What it asks of so many values."""
        own, label = self.__dict__, self._label
        if self._is_equality:
            return _equality_layout(own["b"], own["noise"], size, label)
        noise, what = own.get("noise"), f"{label}: each limit"
        noise = np.zeros(size) if noise is None else sized(noise, size, f"{label}: noise")
        return Layout(sized(own["lower"], size, what), sized(own["upper"], size, what), noise)

    def _for_states(self, n: int) -> Constraint:
        """The constraint as it applies to a state of n entries."""
        return self

    def _without_equalities(self) -> Constraint | None:
        """The part of the constraint that is a hard inequality, or None if there is none."""
        if self._is_equality:
            return None
        if "lower" not in self._fields:
            return self
        lower, upper = self.__dict__["lower"], self.__dict__["upper"]
        noise = self.__dict__.get("noise")
        others = (lower == upper) | (False if noise is None else noise > 0)
        if not count(others):
            return self
        opened = np.where(others, -np.inf, lower), np.where(others, np.inf, upper)
        return None if others.all() else self._with_limits(*opened, noise=None)

    def _with_limits(self, lower: Array, upper: Array, **fields: object) -> Constraint:
        """A copy of an inequality, with other limits that need no check."""
        other = object.__new__(type(self))
        own = {key: value for key, value in self.__dict__.items() if key not in _CACHES}
        other._store(**own | {"lower": lower, "upper": upper} | fields)
        return other

    def _turned(self, turns: Array) -> Constraint:
        """The constraint with the bounds on each state moved by its entry of ``turns``."""
        return self

    def _arguments(self) -> dict[str, Any]:
        return {field: getattr(self, field) for field in self._fields}

    def _keywords(self) -> dict[str, Any]:
        """The last arguments of a shorthand."""
        return {"name": self.name} | ({"gate": self._gate} if self._gate else {})

    def _same(self, other: Constraint) -> bool:
        """Whether both say the same thing, though they may be separate objects."""
        return (type(self), self._gate) == (type(other), other._gate) and all(
            a == b if callable(a) or callable(b) else np.array_equal(a, b)
            for a, b in zip(self._arguments().values(), other._arguments().values(), strict=True)
        )

    def __setattr__(self, field: str, value: object) -> None:
        if "name" in self.__dict__ and (field in self._fields or field == "name"):
            raise AttributeError(
                f"{self._label} cannot be changed. Make a new one and assign it to kf.constraints."
            )
        self.__dict__[field] = value

    def __getstate__(self) -> dict[str, object]:
        own = (*self._fields, "name", *_CACHES)
        extra = {key: value for key, value in self.__dict__.items() if key not in own}
        return {"format": FORMAT, "arguments": self._arguments(), "name": self.name, "extra": extra}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state)
        # A user's subclass may take other arguments than the class it extends.
        ours: Any = next(c for c in type(self).__mro__ if "_fields" in vars(c))
        ours.__init__(self, **state["arguments"], name=state["name"])
        self.__dict__.update(state["extra"])

    def __repr__(self) -> str:
        listed = [
            f"{field}={value.tolist() if isinstance(value, np.ndarray) else value!r}"
            for field, value in (self._arguments() | self._keywords()).items()
            if value is not None
        ]
        return f"{self._kind}({', '.join(listed)})"


def sized(values: Array, size: int, what: str) -> Array:
    if len(values) == size:
        return values
    if len(values) == 1:
        return values.repeat(size)
    raise ConstraintError(
        f"{what} has {len(values)} entries, but the constraint has {size} row(s). "
        "Pass one entry per row, or one number for all."
    )


def _limit(value: Any, default: float, what: str) -> Array:
    return flat(numbers(default if value is None else value, what), what)


def read_interval(lower: Any, upper: Any, label: str) -> tuple[Array, Array]:
    """Checked bounds of one length. None means no bound."""
    if lower is None and upper is None:
        warn(f"{label} was given no limit, so it constrains nothing. Pass lower= or upper=.")
    low, high = _limit(lower, -np.inf, f"{label}: lower"), _limit(upper, np.inf, f"{label}: upper")
    if len(low) != len(high):
        size = max(len(low), len(high))
        low, high = sized(low, size, f"{label}: lower"), sized(high, size, f"{label}: upper")
    if count(low < high) == len(low):
        return low, high
    for row, (least, most) in enumerate(zip(low.tolist(), high.tolist(), strict=True)):
        if least != least or most != most:
            raise ConstraintError(f"{label}: a limit is NaN. Use -inf or inf for no limit.")
        if least > most or least == np.inf or most == -np.inf:
            raise InfeasibleError(
                f"{label}: no value lies between lower = {least} and upper = {most} in row {row}. "
                "Swap or widen the bounds."
            )
    return low, high


def read_variances(noise: Any, label: str) -> Array | None:
    """The noise of an inequality, which is independent from row to row."""
    if (found := read_noise(noise, label)) is None or found.ndim == 1:
        return found
    if count(found) > count(found.diagonal()):
        raise ConstraintError(
            f"{label}: noise has correlations, which an inequality cannot have. "
            "Pass a variance for each row, or one for all."
        )
    return found.diagonal().copy()


def read_noise(noise: Any, label: str) -> Array | None:
    """A vector of variances or a covariance matrix, checked."""
    if noise is None:
        return None
    what = f"{label}: noise"
    array = require_finite(numbers(noise, what), what)
    if array.ndim < 2 or array.size in array.shape:
        array = array.ravel()
        valid = bool((array >= 0).all())
    else:
        array = square_matrix(array, len(array), what)
        require_symmetric(array, what)
        sigma = deviations(array)
        valid = bool((np.abs(array) <= (1 + 1e-9) * sigma * sigma[:, None]).all())
        valid = valid and spectrum(array, sigma)[0][0] > -1e-9
    if not valid:
        raise ConstraintError(
            f"{what} is not positive semi-definite. Pass variances that are not negative or a "
            "covariance matrix, or None for a hard constraint."
        )
    return array


def _equality_layout(b: Array, noise: Array | None, size: int, label: str) -> Layout:
    b = sized(b, size, f"{label}: b")
    if noise is None:
        return Layout(b, b, np.zeros(size))
    if noise.ndim == 1:
        return Layout(b, b, sized(noise, size, f"{label}: noise"))
    noise = square_matrix(noise, size, f"{label}: noise")
    if np.count_nonzero(noise) == np.count_nonzero(noise.diagonal()):
        return Layout(b, b, noise.diagonal())
    sigma = np.where(noise.diagonal() > 0, deviations(noise), 1.0)
    variances, vectors = spectrum(noise, sigma)
    mix = vectors.T / sigma
    b = mix.dot(b)
    return Layout(b, b, np.where(variances > 1e-14 * size, variances, 0.0), mix)


def read_indices(indices: Any, what: str) -> Array | slice | None:
    """Positions in the state: integers, a boolean mask or a slice. None means all."""
    if indices is None or isinstance(indices, slice):
        return indices
    array = np.array(indices).ravel()
    if array.dtype.kind not in "iub" or not array.size:
        raise ConstraintError(f"{what} is {indices!r}. Pass one or more integers, or a slice.")
    return array


def positions(indices: Array | slice | None, n: int, what: str, of: str = "the state") -> Array:
    try:
        found = np.arange(n) if indices is None else np.arange(n)[indices]
    except IndexError:
        found = np.arange(0)
    if not len(found) or (indices is not None and len(set(found.tolist())) < len(found)):
        raise ConstraintError(
            f"{what} is {indices}, but {of} has {n} entries. "
            f"Use positions from 0 to {n - 1}, each at most once."
        )
    return found
