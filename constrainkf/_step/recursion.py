"""One enforcement as a step of a filter, which has a history and goes on from the result."""

from __future__ import annotations

from .._constraints.tangents import Tangents
from .._linalg.arrays import Array, Estimate
from .context import Result
from .following import Tracks, follow
from .gaps import repeats
from .history import Anchor, Cut, History
from .off_map import strayed
from .output import Output
from .plan import Plan
from .update import Update


def advance(
    plan: Plan,
    x: Array,
    P: Array,
    update: Update,
    history: History,
    feedback: bool,
    tangents: Tangents | None,
) -> tuple[Result, Estimate, History]:
    """What the plan finds, the estimate for the recursion to go on from, and the next history."""
    if history.anchor is None:
        history = history.begun(update.P_prior)
    # In a gap, the inequalities that the last estimate was cut to are no news.
    cuts = feedback and plan.cuts
    known = cuts and not update.measured(P) and repeats(plan.system, history.cut)
    given = history._replace(cut=None) if history.cut and not known else history

    found = fed_back = plan.run(x, P, update, given, feedback, tangents)
    if known and found.truncated:  # so cutting again shapes only the output
        fed_back = plan.untruncated().run(x, P, update, given, feedback)

    if found.memory is not None:
        history = history._replace(memory=found.memory)
    if cuts and not known:
        history = history._replace(cut=Cut(found.x.copy(), found.P.copy(), plan.system.fed_back))
    if fed_back.tangent_at is not None and history.anchor is not None:
        point, J = fed_back.tangent_at
        anchor = Anchor(history.anchor.P, point.copy(), J, plan.system.nonlinear, fed_back.implied)
        coasted = history.coasted + 1 if feedback and not update.measured(P) else 0
        history = history._replace(anchor=anchor, coasted=coasted)
    return found, (fed_back.x, fed_back.P) if feedback else (x, P), history


def shaped(
    output: Output,
    posterior: Estimate,
    update: Update,
    found: Result,
    internal: Estimate,
    history: History,
) -> tuple[Result, History, int | None]:
    """The output for what ``advance`` found, the next history, and any edge that was followed."""
    plan, P, tracks, edge = output.stated, posterior[1], Tracks(), None
    if plan.follows and found.enforced:
        prior, start = update.prior(P) or posterior, (output.start(found), found.P)
        followed, tracks = follow(plan, history.tracks, prior, posterior, start, internal)
        found, edge = output.along(found, followed, P), followed.held[0][1]
    else:
        found = output.shape(found, P)
    steps = history.strayed
    if plan.system.routes and update.measured(P):
        steps = strayed(steps, plan, update.P_prior, posterior, found.x)
    if tracks or history.tracks or steps != history.strayed:
        history = history._replace(tracks=tracks, strayed=steps)
    return found, history, edge
