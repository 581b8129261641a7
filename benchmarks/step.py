"""The cost of one wrapped step beside the same job by hand, of wrapping, and of importing."""

import math
from functools import partial

import daqp
import numpy as np
from filterpy.kalman import KalmanFilter

import constrainkf as ck
import scenarios
from manual import DATA
from models import Model, road
from support import METHODS, third_party_copy
from timing import best_times, in_fresh_process, table

STEPS = 50
IMPORT = """
import time, filterpy.kalman
start = time.perf_counter()
import constrainkf
{}
print(time.perf_counter() - start)
"""


class Tracker(KalmanFilter):
    def update(self, z, R=None, H=None):
        super().update(z, R, H)


def constrained(constraint, options, kf):
    return ck.constrain(kf, constraint, **options)


class Problem:
    """A point near the unit sphere, with half of its n states measured and half velocities."""

    def __init__(self, n):
        rng, self.m, self.eye = np.random.default_rng(n), n // 2, np.eye(n)
        m, eye, level = self.m, self.eye, (n // 2) ** -0.5
        F = eye + 0.1 * np.eye(n, k=m)
        self.model = Model(np.full(n, level), eye, F, 0.01 * eye, eye[:m], 0.04 * np.eye(m))
        self.zs, self.A = level + 0.2 * rng.normal(size=(STEPS, m)), rng.normal(size=(2, n))
        self.lower, self.upper = np.full(n, -9.0), np.where(np.arange(n) < m, level / 2, 9.0)

    def loop(self, kind, after=None, wrap=lambda kf: kf, anew=None, **keywords):
        H = self.model.H
        kf = wrap(self.model.build(cls=Tracker) if kind == "subclass" else self.model.build(kind))
        functions = (lambda x: H, lambda x: H @ x) if kind == "EKF" else ()

        def run():
            for z in self.zs:
                kf.predict()
                if anew:
                    keywords["constraints"] = anew()
                kf.update(z, *functions, **keywords)
                if after:
                    after(kf)

        return run

    # What a user would write after each update.

    def project(self, kf, A=None, residual=None):
        A = self.A if A is None else A
        gain = kf.P @ A.T @ np.linalg.inv(A @ kf.P @ A.T)
        onto = self.eye - gain @ A
        kf.x, kf.P = (
            kf.x - gain @ (A @ kf.x if residual is None else residual),
            onto @ kf.P @ onto.T,
        )

    def project_with_jitter(self, kf):
        self.project(kf)
        kf.P = kf.P + 1e-12 * self.eye  # a bare UKF cannot factor a singular P

    def look(self, kf):
        return (kf.x < -1e9).any() or (kf.x > 1e9).any()

    def bound(self, kf):
        if (kf.x < self.lower).any() or (kf.x > self.upper).any():
            L, zero = np.linalg.cholesky(kf.P), np.zeros(len(kf.x))
            kf.x = kf.x + L @ daqp.solve(self.eye, zero, L, self.upper - kf.x, self.lower - kf.x)[0]

    def square(self, x):
        return x[: self.m] @ x[: self.m]

    def jacobian(self, x):
        return np.r_[2 * x[: self.m], np.zeros(self.m)][None]

    def sphere(self, kf):
        """Project at the prediction, return by Newton's steps, and turn P into the tangent."""
        self.project(kf, self.jacobian(kf.x_prior), np.array([self.square(kf.x) - 1]))
        while abs(residual := self.square(kf.x) - 1) > 1e-12:
            normal = self.jacobian(kf.x)[0]
            kf.x = kf.x - normal * residual / (normal @ normal)
        J = self.jacobian(kf.x)
        onto = self.eye - J.T @ J / (J[0] @ J[0])
        kf.P = onto @ kf.P @ onto.T

    def cut(self, kf):
        """One pass of PDF truncation over the bounds that are near."""
        for i in range(self.m):
            sd = math.sqrt(kf.P[i, i])
            a, slope = (kf.x[i] - self.upper[i]) / sd, kf.P[i] / sd
            mills = math.sqrt(2 / math.pi) * math.exp(-a * a / 2) / math.erfc(a / math.sqrt(2))
            kf.x, kf.P = kf.x - mills * slope, kf.P - mills * (mills - a) * np.outer(slope, slope)

    def slip(self, x):
        return x[self.m] * x[0] - x[-1] * x[1]

    def slip_jacobian(self, x):
        J = np.zeros((1, len(x)))
        J[0, [0, 1, self.m, -1]] = x[self.m], -x[-1], x[0], -x[1]
        return J

    def slip_and_sphere(self, kf):
        J = self.slip_jacobian(kf.x)
        gain = kf.P @ J.T / (J @ kf.P @ J.T + 0.01)
        onto = self.eye - gain @ J
        kf.x, kf.P = (
            kf.x - gain[:, 0] * self.slip(kf.x),
            onto @ kf.P @ onto.T + 0.01 * gain @ gain.T,
        )
        self.sphere(kf)

    def cases(self):
        """A title, the kind of filter, the job by hand, its constraint, options and keywords."""
        plane, active = ck.LinearEquality(self.A, 0), ck.Bounds(self.lower, self.upper)
        for kind in ("KF", "EKF", "UKF", "subclass"):
            by_hand = self.project_with_jitter if kind == "UKF" else self.project
            yield "equality", kind, by_hand, plane, {}, {}
            yield "inactive bounds", kind, self.look, ck.Bounds(-1e9, 1e9), {}, {}
        yield "equality, with `R=`", "KF", self.project, plane, {}, {"R": self.model.R}
        for kind in ("KF", "EKF"):
            yield "active bounds", kind, self.bound, active, {}, {}
        yield "`unit_norm`", "KF", self.sphere, ck.unit_norm(range(self.m)), {}, {}
        own = ck.NonlinearEquality(self.square, 1, self.jacobian)
        yield "own function and Jacobian", "EKF", self.sphere, own, {}, {}
        alone = ck.NonlinearEquality(self.square, 1)
        for kind in ("KF", "EKF"):
            yield "own function alone", kind, self.sphere, alone, {}, {}
        for method in ("augmentation", "gain", "fusion"):
            yield f"equality by {method}", "KF", self.project, plane, {"method": method}, {}
        for method in ("truncation", "adaptive"):
            yield f"active bounds by {method}", "KF", self.cut, active, {"method": method}, {}
        soft = ck.NonlinearEquality(self.slip, 0, self.slip_jacobian, noise=0.01)
        both = [ck.unit_norm(range(self.m)), soft]
        yield "`unit_norm` and a soft function", "EKF", self.slip_and_sphere, both, {}, {}
        for title, by_hand, anew in (
            ("bounds", self.bound, lambda: ck.Bounds(self.lower, self.upper)),
            ("rows", self.project, lambda: ck.LinearEquality(self.A, np.zeros(2))),
        ):
            yield f"new {title} for each update", "KF", by_hand, anew, {}, {}

    def further_cases(self):
        """With no job by hand: a title, the constraint, options, and what follows each update."""
        total, disc = (
            ck.fixed_sum(1),
            ck.NonlinearInequality(self.square, upper=0.5, jacobian=self.jacobian),
        )
        yield "`fixed_sum`", total, {}, None
        yield "The same with `noise`", ck.fixed_sum(1, noise=0.01), {}, None
        for name, value in (
            ("constrain_prediction", True),
            ("feedback", False),
            ("on_failure", "warn"),
        ):
            yield f"The same with `{name}={value!r}`".replace("'", '"'), total, {name: value}, None
        yield "The same, reading `constraint_report`", total, {}, lambda kf: kf.constraint_report
        yield "`fixed_distance`", ck.fixed_distance([0, 1], [2, 3], 1), {}, None
        yield "An active `NonlinearInequality`", disc, {}, None
        yield "Active `ChangeBounds`", ck.ChangeBounds(-0.01, 0.01), {}, None
        yield "Inactive bounds by adaptive", ck.Bounds(-1e9, 1e9), {"method": "adaptive"}, None

    def times(self, kind, by_hand, constraint, options, keywords):
        anew = constraint if callable(constraint) else None
        wrap = partial(constrained, None if anew else constraint, options)
        loops = [self.loop(kind, *how, **keywords) for how in ((), (by_hand,), (None, wrap, anew))]
        return best_times(dict(enumerate(loops)), 60).values()


def steps():
    rows = {}
    for problem in map(Problem, (4, 12)):
        for title, kind, *case in problem.cases():
            bare, hand, ours = problem.times(kind, *case)
            figures = f"{ours / STEPS * 1e6:.0f}", f"{ours / bare:.1f}", f"{ours / hand:.2f}"
            rows.setdefault(f"{kind}, {title}", []).extend(figures)
    header = "Case", "4 states: µs", "÷ bare", "÷ by hand", "12 states: µs", "÷ bare", "÷ by hand"
    table("One step", header, [(name, *figures) for name, figures in rows.items()])


def further():
    rows = {}
    for problem in map(Problem, (4, 12)):
        for title, constraint, options, after in problem.further_cases():
            ours = problem.loop("KF", after, partial(constrained, constraint, options))
            bare, ours = best_times({0: problem.loop("KF"), 1: ours}, 30).values()
            rows.setdefault(title, []).append(f"{ours / bare:.1f}")
    header = "KF, ÷ a bare step", "4 states", "12 states"
    table("Further cases", header, [(name, *figures) for name, figures in rows.items()])


def copies():
    """A third party's copy of each method, beside the shipped one."""
    problem, rows = Problem(4), []
    plane, active = ck.LinearEquality(problem.A, 0), ck.Bounds(problem.lower, problem.upper)
    for method in [*METHODS, "truncation", "adaptive"]:
        constraint = plane if method in METHODS else active
        loops = [
            problem.loop("KF", wrap=partial(constrained, constraint, options))
            for options in ({"method": method}, third_party_copy(method))
        ]
        shipped, copied = best_times(dict(enumerate(loops)), 60).values()
        rows.append((method, f"{copied / shipped:.2f}"))
    table("A copy of a method", ("Method", "÷ the shipped one"), rows)


def dancer():
    path = DATA / "cmu_skeleton" / "dance.csv"
    if not path.exists():
        print("\nThe dancer is left out. Set CONSTRAINKF_DATA to the folder that has it.")
        return
    model, bones, zs, _ = scenarios.dancer(np.genfromtxt(path, delimiter=",", skip_header=1))

    def bare():
        kf = model.build()
        for z, seen in zip(zs, ~np.isnan(zs), strict=True):
            kf.predict()
            kf.dim_z = seen.sum()
            kf.update(z[seen], model.R[np.ix_(seen, seen)], model.H[seen])

    def wrapped(feedback):
        kf = ck.constrain(model.build(), bones, feedback=feedback)
        for z in zs:
            kf.predict()
            kf.update(z)

    best = best_times({0: bare, 1: lambda: wrapped(True), 2: lambda: wrapped(False)}, 5)
    print(f"\nDancer ÷ bare: {best[1] / best[0]:.1f}, without feedback {best[2] / best[0]:.1f}")


def wrapping():
    model, A = road()
    kf, plane = model.build(), ck.LinearEquality(A, 0)
    best = best_times(
        {
            "step": Problem(4).loop("KF"),
            "Wrapping": lambda: [ck.unwrap(ck.constrain(kf, plane)) for _ in range(STEPS)],
        },
        60,
    )
    print(f"Wrapping ÷ a bare step: {best['Wrapping'] / best['step']:.1f}")
    first = "constrainkf.constrain(filterpy.kalman.KalmanFilter(2, 1), constrainkf.Bounds(0))"
    for title, code in (("Importing, after filterpy", ""), ("With the first wrapping", first)):
        print(f"{title}: {min(in_fresh_process(IMPORT.format(code)) for _ in range(5)):.3f} s")


def main():
    steps()
    further()
    copies()
    dancer()
    wrapping()
