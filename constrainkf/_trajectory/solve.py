"""Smoothing one run: one program if all is linear, and otherwise a sequence of them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._errors import warn
from .._math.interior import minimize
from .._math.rows import Array
from .._math.status import SOLVED
from . import faults
from .model import Linear, Nonlinear, Surroundings
from .passes import Passes
from .routes import along_routes
from .rows import Assembly, Rows, covariances, state_scales
from .rules import Rules

Tick = Callable[[], object]


def _exactly(own: list[Rows], rules: Rules, more: list[Rows], sigma: Array, tick: Tick) -> Array:
    assembly = Assembly([*own, *rules.linear, *more], sigma)
    start = np.zeros(assembly.program.A.shape[1])
    found = minimize(assembly.program, start, tick)
    if found.status is not SOLVED:
        error = faults.of_program(assembly, rules, found, exact=not more)
        free = minimize(Assembly(own, sigma).program, start).x
        raise faults.Unsmoothed(error, free.reshape(-1, len(sigma)) * sigma)
    return found.x.reshape(-1, len(sigma)) * sigma


def most_probable(
    model: Linear | Nonlinear, rules: Rules, keep_P: bool, tick: Tick = int, where: str = ""
) -> tuple[Array, Array | None]:
    """The states and covariances of the steps. A warning begins with ``where``."""
    if isinstance(model, Linear):
        own = model.rows()
    else:
        # The filter's loop never calls the model outside the bounds, apart from at the prior.
        rules.floor[0] = np.minimum(rules.floor[1], model.x)
        rules.ceiling[0] = np.maximum(rules.ceiling[1], model.x)
        rough = model.start.std(axis=0) + 1e-3 * np.abs(model.start).max(axis=0)
        rough = np.where(rough > 0, rough, np.sqrt(model.P.diagonal()) + 1e-150)
        own = model.rows(rules.clip(model.start), Surroundings(rules.floor, rules.ceiling, rough))
        rules.note_turns(model.start, model.functions.unwrapped)
    sigma = state_scales([*own, *rules.linear])
    around = Surroundings(rules.floor, rules.ceiling, sigma)

    every = [*own, *rules.linear]

    def solve(X: Array | None, more: list[Rows]) -> Array:
        """With more rows, from a start if there is one."""
        nonlocal every

        def linearized(X: Array) -> list[Rows]:
            now = own if isinstance(model, Linear) else model.rows(X, around)
            return [*now, *rules.linear, *more, *rules.tangents(X, sigma)]

        if isinstance(model, Linear) and (X is None or not rules.curves):
            X, every = _exactly(own, rules, more, sigma, tick), [*own, *rules.linear, *more]
            if not rules.curves:
                return X
        passes = Passes(linearized, rules, sigma, tick)
        X = passes.descend(model.start if X is None else X)  # type: ignore[union-attr]
        if isinstance(model, Nonlinear):
            X = np.array([model.functions.wrapped(x) for x in X])
            rules.note_turns(X, model.functions.unwrapped)
        X, every = passes.settle(X)
        return X

    try:
        X = along_routes(rules, solve(None, []), sigma, solve)
        X = rules.landed(X)
    except faults.Unsmoothed as failure:
        if rules.plans[0].choices.on_failure == "raise":
            raise failure.error from None
        warn(f"{where}{failure.error} The result is within the bounds, and may break the rest.")
        X, every = rules.clip(failure.X), own
    return X[1:], covariances(every, rules.least == rules.most, sigma) if keep_P else None
