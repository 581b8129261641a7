"""Weighing the leader and its rivals on one update.

This is multiple hypothesis tracking, of additive outliers against innovation outliers (jumps). The
leader is the hypothesis in the filter, the rivals are the others, and an account is either after
this update. A cost is a negative log-likelihood, and waits are counted in dropped readings. A
strike is a drop by the leader that no like reading has answered yet.

``docs/mathematics.md`` has the outline. The lead changes only while the leader has a strike, so
lone spikes are gated as by the plain test, which is all that the compiled engine knows. The
constants here and in ``branches.py`` are not derived: they were chosen by trial on simulated
spikes, bursts and jumps, such as those of ``benchmarks/gates.py``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from .._linalg.arrays import Estimate, count, row_dots
from .branches import LONGEST, SLIGHT, Branch, Test, jumps, plain
from .innovation import Innovation
from .rivals import YOUNG, Choice, Rival, Strike, Watch
from .rows import critical_value

MOST_RIVALS = 4  # each costs a predict and an update of the user's filter
# A lone sensor that stays away for more steps was right, even if it comes back.
_BURST = 30
# Steps for which a sensor speaks against another, and updates that a smoother can revise.
_MEMORY = 100
# A variance so many times another is of another order.
_WIDER = 5.0
# Entries measure the same thing if their predictions are so correlated.
_ALIKE = 0.9
_UNRELATED = 0.1  # and say nothing of each other below this
# The scale is read from a low quantile of so many squares, since half of them may be outliers. It
# counts only beyond its own sampling error.
_SQUARES, _QUANTILE, _MARGIN = 60, 0.4, 1.5
# The window starts with up to so many steps' worth of usual squares.
_USUAL_STEPS = 15
# Waits: a jump that costs less than one drop wins at once, and one of one drop at the next reading.
_AT_ONCE, _AT_NEXT = 0.5, 1.0
# A rival pays so many times over for a reading that no account takes.
_NOISE_PENALTY = 1.5
_MOST_STRIKES = 30  # which bounds the memory if every update has another row of H
_COST = attrgetter("cost")


class Account(NamedTuple):
    """A branch of the leader, whose ``rival`` is then None, or of a rival."""

    branch: Branch
    rival: Rival | None
    cost: float


class Outcome(NamedTuple):
    choice: Choice  # for the filter's own update
    prior: Estimate | None  # to make that from, if the lead changes
    past: tuple[Choice, ...]  # then, what the new leader made of the updates before
    watch: Watch  # whose rivals have their whole x for an offset


def scale_of(squares: tuple[float, ...]) -> float:
    """How many times larger than S says the innovations commonly are, and at least 1."""
    if not squares:
        return 1.0
    typical = sorted(squares)[int(_QUANTILE * len(squares))]
    return max(typical / critical_value(1 - _QUANTILE) / _MARGIN, 1.0)


def _like(strike: Strike, seen: Innovation, entries: list[int]) -> list[int]:
    """Those of the entries that measure what the struck one did, and about as well."""
    H, across = seen.H[entries], seen.P.dot(strike.row)
    variances = strike.row.dot(across) * row_dots(H, H.dot(seen.P))
    is_like = H.dot(across) ** 2 >= _ALIKE**2 * variances
    is_like &= seen.R.diagonal()[entries] <= _WIDER * strike.noise
    return [i for i, like in zip(entries, is_like.tolist(), strict=True) if like]


def _standing(strikes: tuple[Strike, ...], own: Branch) -> Iterator[Strike]:
    """The strikes that the entries which the leader now takes do not answer."""
    for strike in strikes:
        like = _like(strike, own.seen, own.taken)
        if strike.place - own.seen.start not in like:
            yield strike._replace(run=0) if like else strike


def _are_alone(entries: list[int], own: Branch) -> bool:
    """Whether nothing that the leader takes bears on these entries."""
    C = own.seen.H.dot(own.seen.P).dot(own.seen.H.T)
    is_related = _UNRELATED**2 * np.outer(C.diagonal(), C.diagonal()) < C**2
    return not is_related[entries][:, own.taken].any()


def _struck(strikes: list[Strike], seen: Innovation, entries: list[int]) -> list[Strike]:
    for i in entries:
        place = seen.start + i
        same = [s.place == place and bool(_like(s, seen, [i])) for s in strikes]
        run = max((s.run for s, is_same in zip(strikes, same, strict=True) if is_same), default=0)
        strikes = [s for s, is_same in zip(strikes, same, strict=True) if not is_same]
        strikes.append(Strike(place, seen.H[i].copy(), seen.R.item(i, i), run + 1))
    return strikes[-_MOST_STRIKES:]


def _unchecked(watch: Watch, step: int, seen: Innovation, entries: list[int]) -> int:
    """For how many steps the leader has rested on readings that it was too wide to check, or 0."""
    H, S = seen.H[entries], seen.S.diagonal()[entries]
    earlier = [P for number, P in watch.priors if number != step and P.shape == seen.P.shape]
    is_wide = [count(row_dots(H, H.dot(P)) > _WIDER * S) > 0 for P in earlier]
    return [*is_wide[::-1], False].index(False)


def _voted(rival: Rival, step: int, own: Branch, theirs: Branch) -> Rival:
    """With the entries that only one of the two takes, and whether those show a failed sensor."""
    old, new = ({own.seen.start + i for i in b.taken} for b in (own, theirs))
    old, new = (new, old) if rival.is_deposed else (old, new)
    pro, con, is_fault = rival.for_jump, rival.against, rival.is_fault
    if votes := tuple(new - old):
        pro, known = pro.plus(step, votes), max(len(pro.places), pro.before)
        con = con._replace(run=0)
        has_changed_sides = bool({*votes} & {*con.places} - {*rival.for_jump.places})
        is_fault &= len(pro.places) <= known and not has_changed_sides and pro.run < _MEMORY
    if votes := tuple(old - new):
        con = con.plus(step, votes)
        pro = pro._replace(run=0) if is_fault else pro
    # One sensor that goes back and forth is no witness. Two differ in place, or speak in one step.
    are_two = pro.step == con.step or (con.step == step and not {*pro.places} & {*con.places})
    if step in (pro.step, con.step) and are_two and pro.places and con.places:
        is_fault = len(con.places) >= max(len(pro.places), pro.before)
        pro = pro._replace(run=0) if is_fault else pro
    return rival._replace(for_jump=pro, against=con, is_fault=is_fault)


def _is_same(estimate: Estimate, better: Estimate) -> bool:
    variances = estimate[1].diagonal()
    is_near = ((estimate[0] - better[0]) ** 2 <= variances).all()
    return bool(is_near and (variances <= _WIDER * better[1].diagonal()).all())


def _survivors(accounts: list[Account], best: Account, test: Test) -> Iterator[Rival]:
    """The likeliest few that differ from each other, each with its whole x for an offset."""
    kept = [best.branch.estimate()]
    for branch, rival, cost in sorted(
        (a for a in accounts if a is not best),
        key=lambda a: (not a.rival or _has_jumped(a.rival), a.cost),
    ):
        assert rival is not None
        (x, P), cost = branch.estimate(), cost - best.cost
        if rival.is_deposed:  # it is back within two readings if the burst ends
            cost = min(cost, SLIGHT * test.outlier)
            is_apart = ((x - kept[0][0]) ** 2 > critical_value(test.gate) * P.diagonal()).any()
            stays = rival.for_jump.run < _MEMORY and bool(is_apart)
        elif rival.is_fault:
            cost, stays = LONGEST * test.outlier, rival.against.run < _BURST
        else:
            stays = cost < LONGEST * test.outlier * len(branch.seen.y)
        if stays and np.isfinite(P).all() and not any(_is_same((x, P), e) for e in kept):
            kept.append((x, P))
            past = (*rival.past[-_MEMORY:], branch.choice)
            leaders = (*rival.leaders[-_MEMORY:], best.branch.choice)
            yield rival._replace(offset=x, P=P, cost=float(cost), past=past, leaders=leaders)
        if len(kept) > MOST_RIVALS:
            return


def _may_lead(rival: Rival) -> bool:
    return not (rival.is_fault or (rival.is_deposed and rival.for_jump.run > _BURST))


def _squares(watch: Watch, step: int, accounts: list[Account], is_alarmed: bool) -> Watch:
    """Note the innovations from the leader's second strike on, until they look as S says."""
    if not (is_alarmed or watch.squares):
        return watch
    seen, two = accounts[0].branch.seen, [accounts[0], min(accounts[1:] or accounts, key=_COST)]
    each = np.array([(a.branch.seen.y**2, a.branch.seen.S.diagonal()) for a in two])
    # A rival that has just jumped is too wide to say how large the noise is.
    least = (each[:, 0] / np.minimum(each[:, 1], _WIDER * each[0, 1])).min(axis=0)
    # The readings before the alarm did pass, and keep a burst of noise from widening the gate.
    usual = (critical_value(1 - _QUANTILE),) * (min(step - YOUNG, _USUAL_STEPS) * len(least))
    new = np.nan_to_num(least[seen.present]).tolist()
    squares = (*(watch.squares or usual), *new)[-_SQUARES:]
    is_over = len(squares) == _SQUARES and scale_of(squares) == 1 and not is_alarmed
    return watch._replace(squares=() if is_over else squares)


def _longest_wait(strikes: list[Strike], support: float, unchecked: int) -> float:
    """The most readings that a jump must wait, which is less if few speak for the leader."""
    if max(strike.run for strike in strikes) > _BURST:  # any jump is better than a lock-out
        return _AT_ONCE
    return _AT_NEXT if unchecked else min(max(support - 1, _AT_NEXT), LONGEST)


def _test_for(rival: Rival, seen: Innovation, leader: Branch, test: Test) -> Test:
    if rival.is_fault and not rival.is_deposed:  # it follows its sensor, whatever the model says
        failed = {*rival.for_jump.places} - {*rival.against.places}
        own = [i for i in leader.choice.dropped if seen.start + i in failed]
        return test._replace(vouched=own)
    # A new start is as wide as the leader's was, and is not charged for that.
    return test._replace(S=seen.S) if any(c.unchecked for c in rival.past[:1]) else test


def _jumped(
    accounts: list[Account], suspect: list[int], step: int, test: Test, longest: float, young: int
) -> Iterator[Account]:
    """Jumps to the suspect entries: by the leader, and by the best rival if that has missed too."""
    leader, rivals = accounts[0], [a for a in accounts if a.rival and _has_jumped(a.rival)]
    if longest == LONGEST and _any_takes(rivals, suspect):
        return  # a later jump to the same place would only cost more
    for parent in (leader, *sorted(rivals, key=_COST)[:1]):
        dropped, seen = parent.branch.choice.dropped, parent.branch.seen
        if entries := [i for i in suspect if i in dropped]:
            for branch in jumps(seen, entries, test, longest):
                rival = _voted(
                    parent.rival or Rival(seen.x, seen.P, 0.0), step, leader.branch, branch
                )
                branch = branch._replace(choice=branch.choice._replace(unchecked=young))
                yield Account(
                    branch, rival, parent.cost - len(dropped) * test.outlier + branch.cost
                )


def _any_takes(accounts: list[Account], entries: list[int]) -> bool:
    return any({*entries} <= {*account.branch.taken} for account in accounts)


def _has_jumped(rival: Rival) -> bool:
    """Whether it is an ordinary rival: no former leader, and none that follows a failed sensor."""
    return not (rival.is_fault or rival.is_deposed)


def weigh(
    watch: Watch,
    step: int,
    seen: Innovation,
    test: Test,
    probe: Callable[[Rival], Innovation | None],
) -> Outcome:
    """Judge an update whose innovation is ``seen``. ``probe`` gives a rival's, if it has one."""
    own = plain(seen, test)
    strikes = list(_standing(watch.strikes, own))
    accounts, suspect = [Account(own, None, own.cost)], list(own.choice.dropped)
    for rival in watch.rivals:
        is_lone = not (rival.is_deposed or rival.for_jump.before or rival.for_jump.places[1:])
        if (strikes or not is_lone or rival.is_fault) and (found := probe(rival)):
            branch = plain(found, _test_for(rival, found, own, test))
            rival = _voted(rival, step, own, branch)
            # If a sensor that was sound fits no account, a jump that fitted did so by chance.
            is_noise = step > _BURST and _has_jumped(rival) and not (own.taken or branch.taken)
            cost = branch.cost * _NOISE_PENALTY if is_noise else branch.cost
            accounts.append(Account(branch, rival, rival.cost + cost))
            if rival.is_fault and not rival.is_deposed:  # that sensor's readings are explained
                suspect = [i for i in suspect if i not in branch.taken]
    suspect = [i for i in suspect if seen.present[i]]
    watch = _squares(watch, step, accounts, bool(suspect and strikes))
    support = min((r.for_jump.run for r in watch.rivals if r.is_deposed), default=np.inf)
    coasts = support < LONGEST and any(s.run for s in strikes) and _are_alone(suspect, own)
    if coasts and not _any_takes(accounts, suspect):
        # A new leader that keeps missing has no right to coast, so it does as if without a gate.
        own = plain(seen, test._replace(vouched=(*test.vouched, *suspect)))
        accounts[0], suspect = accounts[0]._replace(branch=own), []
    is_alarmed, strikes = bool(suspect and strikes), _struck(strikes, seen, suspect)
    if suspect:
        unchecked = _unchecked(watch, step, seen, suspect)
        longest = _longest_wait(strikes, support, unchecked)
        accounts += [*_jumped(accounts, suspect, step, test, longest, unchecked)]
    best = leader = accounts[0]
    if is_alarmed:
        best = min((a for a in accounts if not a.rival or _may_lead(a.rival)), key=_COST)
    best = next((a for a in accounts if a.rival and a.rival.is_deposed and a.rival.is_fault), best)
    if (winner := best.rival) is None:
        rivals = tuple(_survivors(accounts, best, test))
        watch = watch._replace(rivals=rivals, strikes=tuple(strikes) if rivals else ())
        return Outcome(own.choice, None, (), watch)

    # The old leader stays if it may yet be right, or if it follows a failed sensor.
    former = winner._replace(is_deposed=not winner.is_deposed)
    former = former._replace(past=winner.leaders, leaders=winner.past)
    others = [a for a in accounts[1:] if a is not best and a.rival and not _has_jumped(a.rival)]
    if winner.is_fault or not winner.is_deposed:
        others.append(leader._replace(rival=former))
    watch = watch._replace(rivals=tuple(_survivors(others, best, test)), strikes=())
    return Outcome(best.branch.choice, best.branch.seen.prior, winner.past, watch)
