"""Reports, summaries, NEES and plots."""

import pickle

import numpy as np
import pytest
from scipy.stats import chi2

import constrainkf as ck
import oracles
from models import random_model, road, road_runs, still, tanks
from support import close, every_kind, recording, with_truncation


def reports_of(kf, model, zs):
    reports = []
    for z in zs:
        model.step(kf, z)
        reports.append(kf.constraint_report)
    return reports


def test_the_smallest_case():
    kf = ck.constrain(still([1, 3], np.eye(2)).build(), ck.LinearEquality([1, -1], 0, name="same"))
    assert kf.constraint_report is None
    kf.update(None)
    report = kf.constraint_report
    assert (report.statistic, report.dof) == (pytest.approx(2), 1)
    assert report.p_value == pytest.approx(0.157299, abs=1e-6)
    assert str(report).splitlines()[1].split()[:2] == ["same", "-2"]
    assert "2 on 1 dof, p = 0.157" in str(report)


@every_kind
@with_truncation
@pytest.mark.parametrize("feedback", [True, False])
def test_it_means_the_same_under_every_method(kind, method, feedback):
    model, rng = random_model(1)
    A, b, z = rng.normal(size=(2, 4)), rng.normal(size=2), rng.normal(size=2)
    constraints = (
        ck.LinearEquality(A, b, [0, 0.5], name="plane"),
        ck.LinearEquality(2 * A[0], 2 * b[0]),
        ck.Bounds([8, -99], indices=[1, 3]),
    )
    settings = {"method": method, "feedback": feedback, "constrain_prediction": False}
    kf = ck.constrain(model.build(kind), constraints, **settings)
    (report,) = reports_of(kf, model, [z])
    x, P = oracles.unconstrained_step(model, model.x, model.P, z)
    r, C = A @ x - b, A @ P @ A.T + np.diag([0, 0.5])
    close(report.x_unconstrained, x)
    close(report.P_unconstrained, P)
    assert list(report.violation_before) == [
        "plane[0]",
        "plane[1]",
        "LinearEquality",
        "Bounds[1]",
        "Bounds[3]",
    ]
    close(list(report.violation_before.values()), [*r, 2 * r[0], x[1] - 8, 0])
    close(list(report.violation_after.values()), [0, A[1] @ kf.x - b[1], 0, 0, 0])
    close(list(report.z_scores.values())[:2], r / np.sqrt(np.diag(C)))
    assert (report.active, report.dof, report.iterations) == (("Bounds[1]",), 2, 1)
    close(
        [report.statistic, report.p_value],
        [r @ np.linalg.solve(C, r), chi2.sf(report.statistic, 2)],
    )


def test_a_violated_bound_need_not_be_active():
    kf = ck.constrain(still([-1, -0.1], [[1, 0.8], [0.8, 1]]).build(), ck.Bounds(0, name="x"))
    kf.update(None)
    assert kf.constraint_report.active == ("x[0]",)


def test_a_curve_reports_its_iterations():
    kf = ck.constrain(still([3, 4], np.diag([1, 9])).build(), ck.unit_norm())
    kf.update(None)
    report = kf.constraint_report
    assert report.iterations > 1
    close([report.violation_before["unit_norm"], report.statistic], [4, 16 / (0.36 + 9 * 0.64)])


@pytest.mark.parametrize(("kind", "alpha"), [("KF", 1), ("EKF", 1), ("UKF", 1e-3)])
@with_truncation
def test_rows_that_the_filter_is_certain_of(kind, alpha, method):
    model, zs = tanks(level=100), 100 + np.random.default_rng(2).normal(size=(20, 2))
    for total, p in ((300, 1), (301, 0)):
        kf = ck.constrain(model.build(kind, alpha), ck.fixed_sum(total), method=method)
        reports = reports_of(kf, model, zs)
        assert [(r.dof, r.p_value) for r in reports] == [(0, p)] + [(0, 1)] * 19
        assert ck.summarize(reports).contradicted == (p == 0)
    kf = ck.constrain(
        model.build(kind, alpha), ck.fixed_sum(300), ck.fixed_sum(120, [0]), method=method
    )
    (report,) = reports_of(kf, model, zs[:1])
    assert report.dof == 1
    close(report.statistic, report.z_scores["fixed_sum#2"] ** 2, 1e-6 * report.statistic)


@pytest.mark.parametrize("constraint", [ck.fixed_sum(1), ck.Bounds(-99), ck.unit_norm()])
@pytest.mark.parametrize("z", [[1.0, 2.0], None])
def test_reports_survive_later_steps_and_edits(constraint, z):
    model, _ = random_model(3)
    kf, twin = (ck.constrain(model.build(), constraint) for _ in range(2))
    (expected,) = reports_of(twin, model, [z])
    model.step(kf, z)
    kf.x *= 2
    kf.P *= 2
    kept = kf.constraint_report
    reports_of(kf, model, [[0, 1]] * 2)
    np.testing.assert_equal(vars(kept), vars(expected))


@pytest.mark.slow
@pytest.mark.parametrize("honest", [True, False])
@pytest.mark.parametrize("feedback", [True, False])
def test_p_values_are_calibrated(honest, feedback):
    model, A = road()
    rng, N = np.random.default_rng(4), np.eye(4) - np.linalg.pinv(A) @ A
    filtered, p = model.but(Q=N @ model.Q @ N) if honest else model, []
    # With an honest Q, feedback leaves nothing to test after the first step.
    for zs in road_runs(rng, 2000, 1 if honest and feedback else 5)[1]:
        start = rng.multivariate_normal(model.x, model.P)
        kf = ck.constrain(filtered.but(x=start).build(), ck.LinearEquality(A, 0), feedback=feedback)
        for z in zs:
            model.step(kf, z)
        assert kf.constraint_report.dof == 2
        p.append(kf.constraint_report.p_value)
    share = np.mean(np.array(p) < 0.05)
    print(f"p < 0.05 in {share:.1%}")
    assert 0.03 * honest <= share <= 0.07


@pytest.mark.parametrize("feedback", [True, False])
def test_the_summary_tells_a_wrong_road_from_the_right_one(feedback):
    model, A = road()
    for zs in road_runs(np.random.default_rng(5), 5, 100)[1]:
        for offset in (0, 80):
            rows = ck.LinearEquality(A[0], offset, name="position"), ck.Bounds(-1e9, indices=0)
            kf = ck.constrain(model.build(), rows, feedback=feedback)
            kf.constraints = [*rows, ck.LinearEquality(A[1], 0, name="heading")]
            summary = ck.summarize(reports_of(kf, model, zs))
            assert summary.contradicted == bool(offset) == ("make it soft" in str(summary))
            assert summary.active == {"Bounds": 0}
            assert not offset or (
                "position" in summary.suspects and "The data contradict" in str(summary)
            )


@pytest.mark.parametrize(
    ("grid", "contradicted"), [("ERCO", False), ("CISO", True), ("MISO", True)]
)
def test_grid_recording(grid, contradicted):
    """U.S. Energy Information Administration, Form EIA-930 (public domain)."""
    hours = recording("eia930_grid/eia930_2021.csv")
    zs = np.column_stack([hours[name][hours["ba"] == grid] for name in ("D", "NG", "TI")]).astype(
        float
    )
    model = still(zs[0], 2000**2 * np.eye(3), R=100**2).but(Q=2000**2 * np.eye(3))
    balance = ck.LinearEquality([1, -1, 1], 0, name="balance")
    summary = ck.summarize(reports_of(ck.constrain(model.build(), balance), model, zs))
    print(summary)
    assert summary.suspects == ("balance",) * contradicted


def test_parity_residuals_are_those_of_the_measurement_alone():
    model, rng = random_model(2, 4, 3)
    mix, z = rng.normal(size=3), rng.normal(size=3)
    for D in (np.ones(4), np.logspace(-6, 6, 4)):
        scaled = model.rescaled(D)
        rows = [ck.LinearEquality(mix @ scaled.H, 2, name="seen"), ck.LinearEquality(1 / D, 1)]
        (report,) = reports_of(ck.constrain(scaled.build(), rows), scaled, [z])
        ck.summarize([report])
        assert report._parity == pytest.approx(
            {"seen": (mix @ z - 2) / np.sqrt(mix @ model.R @ mix)}
        )


@pytest.mark.parametrize("q", [1e-4, 1e4])
def test_a_wrong_Q_is_no_lasting_mismatch(q):
    model, A = road()
    model = model.but(Q=q * model.Q)
    zs = road_runs(np.random.default_rng(5), 1, 300)[1][0]
    assert not ck.summarize(
        reports_of(ck.constrain(model.build(), ck.LinearEquality(A, 0)), model, zs)
    ).pulled


def test_a_summary_needs_reports():
    with pytest.raises(ck.ConstraintError, match="constraint_report"):
        ck.summarize([None])


def test_nees_equals_that_in_reduced_coordinates():
    rng = np.random.default_rng(6)
    N, D = rng.normal(size=(5, 2)), np.logspace(-8, 6, 5)
    C, t = np.array([[2, 0.5], [0.5, 1]]), np.array([0.3, -1.2])
    for scale in (np.ones(5), D):
        M = scale[:, None] * N
        assert ck.nees(M @ t, M @ C @ M.T, np.zeros(5)) == (
            pytest.approx(t @ np.linalg.solve(C, t)),
            2,
        )
    assert ck.nees([1], [[0]], [1]) == (0, 0)


def test_nees_on_a_circle_near_an_axis():
    along, angle = np.array([-1e-4, 1.0]), 0.1
    value, dof = ck.nees([1, 1e-4], 0.01 * np.outer(along, along), [np.cos(angle), np.sin(angle)])
    assert (value, dof) == (pytest.approx(1, abs=0.01), 1)


def test_plots():
    model = still([1.5, 1, 0], np.diag([0.5, 0.2, 0.3])).but(Q=0.1 * np.eye(3))
    kf = ck.constrain(model.build(), ck.unit_norm([0, 1]), ck.Bounds(0.2))
    reports = reports_of(kf, model, np.ones((5, 3)))
    ax = ck.plot_step(kf)
    before, centre, _, after, _ = (line.get_xydata() for line in ax.lines)
    close(centre, [reports[-1].x_unconstrained[:2]])
    close(after, [kf.x[:2]])
    offsets = before - centre
    close((offsets @ np.linalg.inv(reports[-1].P_unconstrained[:2, :2]) * offsets).sum(axis=1), 4)
    close(np.linalg.norm(ax.collections[0].get_paths()[0].vertices, axis=1), 1, 0.01)
    assert not ck.plot_step(reports[0], (2, 0)).collections
    *states, violation, test = ck.plot_run(reports, truth=np.ones((5, 3))).axes
    assert len(states) == 3 and len(violation.lines) == 4
    close(test.lines[0].get_ydata(), [report.p_value for report in reports])


def test_the_band_stops_at_a_hard_bound():
    kf, reports = (
        ck.constrain(still([0], [[1]]).build(), ck.Bounds(0), ck.ChangeBounds(0, 0.01)),
        [],
    )
    for upper in (0.5, 0.25):
        kf.predict()
        kf.update(0.1, constraints=[*kf.constraints, ck.Bounds(upper=upper)])
        reports.append(pickle.loads(pickle.dumps(kf)).constraint_report)
    (band,) = ck.plot_run(reports).axes[0].collections
    assert {*map(tuple, band.get_paths()[0].vertices)} == {(0, 0), (0, 0.5), (1, 0), (1, 0.25)}
