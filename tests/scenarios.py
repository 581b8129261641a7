"""Simulated tracking on curved surfaces, each beside a filter in the surface's own coordinates."""

import numpy as np
from scipy.spatial.transform import Rotation

import constrainkf as ck
from models import Model, constant_velocity, tanks

TURN, SIGMA = 0.1, 0.1
CIRCLE_CASES = {  # noise along the circle, whether the filter's Q is isotropic, error at the start
    "along": (0.03, False, 0.0),
    "isotropic": (0.001, True, 0.0),
    "poor start": (0.001, True, 2.8),
}


def on_circle(angle):
    return np.array([np.cos(angle), np.sin(angle)])


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def circle(
    case,
    constraint,
    kind="KF",
    runs=12,
    steps=200,
    seed=0,
    units=(1.0, 1.0),
    growth=1.0,
    lag=False,
    **options,
):
    """Worst error of the norm, RMS error over that of a filter in the angle, and mean NEES."""
    noise, isotropic, offset = CIRCLE_CASES[case]
    rng, D = np.random.default_rng(seed), np.array(units)
    F = np.column_stack([on_circle(TURN), on_circle(TURN + np.pi / 2)])
    worst, errors, references, nees = 0.0, [], [], []
    for _ in range(runs):
        truth = rng.uniform(0, 2 * np.pi)
        angle, variance = truth + (offset or SIGMA * rng.normal()), 10.0 if offset else SIGMA**2
        model = Model(
            D * on_circle(angle),
            variance * np.diag(D**2),
            growth * D[:, None] * F / D,
            noise**2 * np.diag(D**2),
            np.diag(1 / D),
            SIGMA**2 * np.eye(2),
        )
        kf = ck.constrain(model.build(kind), constraint, **options)
        for k in range(steps):
            truth += TURN + noise * rng.normal()
            z = on_circle(truth) + SIGMA * rng.normal(size=2)
            if not isotropic:
                along = D * (kf.x / D if lag else F @ (kf.x / D))[::-1] * [-1, 1]
                kf.Q = noise**2 * np.outer(along, along)
            model.step(kf, z)
            angle, variance = angle + TURN, variance + noise**2
            if offset and k == 0:
                angle, variance = np.arctan2(z[1], z[0]), SIGMA**2
            else:
                gain = variance / (variance + SIGMA**2)
                angle, variance = (
                    angle + gain * z @ on_circle(angle + np.pi / 2),
                    variance * (1 - gain),
                )
            x, P = kf.x / D, kf.P / D / D[:, None]
            error = wrapped(np.arctan2(x[1], x[0]) - truth)
            along = x[::-1] * [-1, 1]
            worst = max(worst, abs(np.linalg.norm(x) - 1))
            errors.append(error)
            references.append(wrapped(angle - truth))
            nees.append(error**2 / (along @ P @ along))
    return worst, np.linalg.norm(errors) / np.linalg.norm(references), np.mean(nees)


def right_product(r):
    """The matrix M with M q = q ⊗ r, scalar last."""
    x, y, z, w = r
    return np.array([[w, z, -y, x], [-z, w, x, y], [y, -x, w, z], [-x, -y, -z, w]])


def tangents(q):
    """dq for small body rotations about each axis."""
    return 0.5 * np.column_stack([right_product(axis) @ q for axis in np.eye(3, 4)])


def quaternion(case, constraint, kind="KF", runs=6, steps=200, seed=0, **options):
    """As ``circle``, for a measured attitude, against a multiplicative error-state filter."""
    noise, isotropic, offset = CIRCLE_CASES[case]
    rng, sigma = np.random.default_rng(seed), SIGMA / 2
    turn = Rotation.from_rotvec([0.06, -0.03, 0.07])
    F, back = right_product(turn.as_quat()), turn.as_matrix().T

    def nudged(q, rotation):
        return right_product(Rotation.from_rotvec(rotation).as_quat()) @ q

    def between(q, truth):
        return (Rotation.from_quat(q).inv() * Rotation.from_quat(truth)).as_rotvec()

    worst, errors, references, nees = 0.0, [], [], []
    for _ in range(runs):
        truth, axis = rng.normal(size=4), rng.normal(size=3)
        truth /= np.linalg.norm(truth)
        q = nudged(truth, offset * axis / np.linalg.norm(axis) if offset else SIGMA * axis)
        C, eye = SIGMA**2 * np.eye(3), np.eye(4)
        model = Model(
            q, (10 if offset else sigma**2) * eye, F, noise**2 / 4 * eye, eye, sigma**2 * eye
        )
        kf = ck.constrain(model.build(kind), constraint, **options)
        for k in range(steps):
            truth = nudged(F @ truth, noise * rng.normal(size=3))
            z = truth + sigma * rng.normal(size=4)
            if not isotropic:
                kf.Q = noise**2 * tangents(F @ kf.x) @ tangents(F @ kf.x).T
            model.step(kf, z)
            if offset and k == 0:
                q = z / np.linalg.norm(z)
            else:
                q, C = F @ q, back @ C @ back.T + noise**2 * np.eye(3)
                H = tangents(q)
                C = np.linalg.inv(np.linalg.inv(C) + H.T @ H / sigma**2)
                q = nudged(q, C @ H.T @ (z - q) / sigma**2)
            error, T = between(kf.x, truth), 4 * tangents(kf.x)
            worst = max(worst, abs(np.linalg.norm(kf.x) - 1))
            errors.append(error)
            references.append(between(q, truth))
            nees.append(error @ np.linalg.solve(T.T @ kf.P @ T, error) / 3)
    return worst, np.linalg.norm(errors) / np.linalg.norm(references), np.mean(nees)


PARENTS = [0, 1, 2, 0, 4, 5, 0, 7, 8, 9, 8, 11, 12, 8, 14, 15]  # of joints 1 to 16


def bone_lengths(xs):
    joints = xs[:, :51].reshape(len(xs), 17, 3)
    return np.linalg.norm(joints[:, 1:] - joints[:, PARENTS], axis=2)


def dancer(table):
    """The model, bones, measurements and truth of a recording of 17 joints.

    The motion is from the CMU Graphics Lab Motion Capture Database. Noise and gaps are simulated.
    """
    zs, truth = table[:, 1:52], table[:, 52:]
    model = constant_velocity(1 / 30, 5, 0.03**2, 51)
    model = model.but(x=np.pad(zs[0], (0, 51)), P=np.diag(np.repeat([0.03**2, 1], 51)))
    bones = [
        ck.fixed_distance(3 * parent + np.arange(3), 3 * joint + np.arange(3), length)
        for joint, (parent, length) in enumerate(
            zip(PARENTS, bone_lengths(truth).mean(axis=0), strict=True), 1
        )
    ]
    return model, bones, zs, truth


def joint_error(xs, truth):
    return np.sqrt(3 * np.mean((xs[:, :51] - truth) ** 2))


def progress():
    """The model, measurements and truth of a distance that grows, and at times stands still."""
    truth = np.cumsum(np.maximum(0, 10 * np.sin(np.arange(200) / 25)))
    zs = truth + 8 * np.random.default_rng(0).normal(size=200)
    return constant_velocity(1, 0.5, 64, 1).but(P=100 * np.eye(2)), zs, truth


def pumped_tanks():
    """The model, B, inputs, measurements and truth of tanks with a pump between two of them."""
    model, rng = tanks().but(Q=1e-3 * np.eye(3), R=0.01 * np.eye(2)), np.random.default_rng(0)
    B, us, truth = np.array([[1.0], [-1], [0]]), 0.3 * np.sin(np.arange(200) / 3), [model.x]
    for u in us:
        noise = 1e-3**0.5 * rng.normal(size=3)
        truth.append(model.F @ truth[-1] + B[:, 0] * u + noise - noise.mean())
    truth = np.array(truth[1:])
    return model, B, us, truth[:, :2] + 0.1 * rng.normal(size=(200, 2)), truth


def berlin(fixes, *constraints):
    """A wrapped filter, its measurements, its matrices and the truth, for every fifth GNSS fix.

    The data are from smartLoc, by Reisdorf et al. at TU Chemnitz (CC BY-SA 4.0).
    """
    fixes = fixes[::5]
    models = [constant_velocity(dt, 2, 400) for dt in np.diff(fixes[:, 0], prepend=0)]
    kf = ck.constrain(models[0].but(P=np.diag([100.0, 100, 25, 25])).build(), constraints)
    matrices = {"Fs": [model.F for model in models], "Qs": [model.Q for model in models]}
    return kf, fixes[:, 1:3], matrices, fixes[:, 4:]


def random_route(rng, legs=8):
    """Legs of 100 to 300 m, with sharp corners, and hairpins 15 m wide."""
    heading, points = rng.uniform(0, 2 * np.pi), [np.zeros(2)]
    for _ in range(legs):
        points.append(points[-1] + rng.uniform(100, 300) * on_circle(heading))
        side = rng.choice([-1, 1])
        if rng.random() < 0.3:
            points.append(points[-1] + 15 * on_circle(heading + side * np.pi / 2))
            heading += np.pi
        else:
            heading += side * rng.uniform(1, 2.4)
    return np.array(points)


def along(route, distances):
    marks = np.append(0, np.cumsum(np.linalg.norm(np.diff(route, axis=0), axis=1)))
    return np.column_stack([np.interp(distances, marks, axis) for axis in route.T])


def drive(rng, route, sigma=10.0):
    """The model, measurements and true positions of a car that keeps to a route at about 8 m/s."""
    speeds = np.clip(8 + np.cumsum(0.3 * rng.normal(size=2000)), 3, 14)
    distances = np.cumsum(speeds)
    truth = along(
        route, distances[distances < np.linalg.norm(np.diff(route, axis=0), axis=1).sum()]
    )
    model = constant_velocity(1, 4, sigma**2)
    model = model.but(x=np.append(route[0], [0, 0]), P=100 * np.eye(4))
    return model, truth + sigma * rng.normal(size=truth.shape), truth


def position_error(xs, truth):
    return np.sqrt(2 * np.mean((xs[:, :2] - truth) ** 2))


def comb(vertices):
    """A polygon with long slanted teeth, all of whose bounding boxes overlap."""
    k = np.arange(vertices - 2)
    teeth = np.column_stack((k / 2, np.zeros(len(k)))) + (k % 2)[:, None] * vertices / 2
    return np.vstack((teeth, [[vertices, -1], [0, -1]]))
