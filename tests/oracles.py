"""Reference answers, in reduced coordinates and information form, which the package never uses."""

import numpy as np
from numpy.linalg import inv
from scipy.linalg import null_space
from scipy.optimize import lsq_linear, minimize, root
from scipy.special import ndtr
from scipy.stats import norm


def measured(x, P, z, H, R):
    information = inv(P) + H.T @ inv(R) @ H
    return np.linalg.solve(information, inv(P) @ x + H.T @ inv(R) @ z), inv(information)


def on_plane(x, P, A, b, W=None):
    """Minimize (s − x)ᵀ W (s − x) over s = origin + N t, and carry P through that map."""
    A, b = np.atleast_2d(A), np.atleast_1d(b)
    W = inv(P) if W is None else W
    N, origin = null_space(A), np.linalg.lstsq(A, b, rcond=None)[0]
    onto = N @ np.linalg.solve(N.T @ W @ N, N.T @ W)
    return origin + onto @ (x - origin), onto @ P @ onto.T


def weight_of(method, n):
    return np.eye(n) if method == "gain" else None


def predicted(model, x, P):
    return model.F @ x, model.F @ P @ model.F.T + model.Q


def unconstrained_step(model, x, P, z):
    return measured(*predicted(model, x, P), z, model.H, model.R)


def reduced_filter(model, A, b, x, P, zs):
    """A plain Kalman filter in the plane's own coordinates, for dynamics that stay in it."""
    N, origin = null_space(A), np.linalg.lstsq(A, b, rcond=None)[0]
    F, Q, H = N.T @ model.F @ N, N.T @ model.Q @ N, model.H @ N
    t, C = N.T @ (x - origin), N.T @ P @ N
    xs, Ps = [], []
    for z in zs:
        t, C = F @ t + N.T @ model.F @ origin, F @ C @ F.T + Q
        t, C = measured(t, C, z - model.H @ origin, H, model.R)
        xs.append(origin + N @ t)
        Ps.append(N @ C @ N.T)
    return np.array(xs), np.array(Ps)


def trajectory(model, zs, planes, start_on_plane=False):
    """Least squares over a whole run, each measured state on its plane (A, b)."""
    n = len(model.x)
    frames = [(null_space(A), np.linalg.lstsq(A, b, rcond=None)[0]) for A, b in planes]
    frames.insert(0, frames[0] if start_on_plane else (np.eye(n), np.zeros(n)))
    edges = np.cumsum([0] + [N.shape[1] for N, _ in frames])
    rows, targets = [], []

    def observe(terms, value, noise):
        row = np.zeros((len(value), edges[-1]))
        for k, M in terms:
            row[:, edges[k] : edges[k + 1]] = M @ frames[k][0]
            value = value - M @ frames[k][1]
        variances, axes = np.linalg.eigh(noise)
        white = (axes / np.sqrt(np.maximum(variances, 1e-300)))[:, variances > 1e-12].T
        rows.append(white @ row)
        targets.append(white @ value)

    observe([(0, np.eye(n))], model.x, model.P)
    for k, z in enumerate(zs, 1):
        observe([(k, np.eye(n)), (k - 1, -model.F)], np.zeros(n), model.Q)
        observe([(k, model.H)], z, model.R)
    J = np.vstack(rows)
    C = inv(J.T @ J)
    t = C @ J.T @ np.concatenate(targets)
    parts = [(slice(edges[k], edges[k + 1]), *frames[k]) for k in range(1, len(frames))]
    return np.array([o + N @ t[s] for s, N, o in parts]), np.array(
        [N @ C[s, s] @ N.T for s, N, _ in parts]
    )


def least_distance(x, L, G, h):
    """The nearest x + L u with G (x + L u) ≥ h, by SciPy's BVLS (Lawson and Hanson's reduction)."""
    B, c = G @ L, h - G @ x
    E, f = np.vstack([B.T, c]), np.eye(L.shape[1] + 1)[-1]
    r = E @ lsq_linear(E, f, (0, np.inf), "bvls", tol=1e-15, max_iter=10_000).x - f
    return x - L @ r[:-1] / r[-1]


def slsqp(x, P, constraints, start=None, bounds=None):
    W = inv(P)
    found = minimize(
        lambda s: 0.5 * (s - x) @ W @ (s - x),
        x if start is None else start,
        jac=lambda s: W @ (s - x),
        method="SLSQP",
        bounds=bounds,
        constraints=constraints,
        options={"ftol": 1e-15, "maxiter": 1000},
    )
    return found.x


def sharpened(x, P, rough, rows):
    """SLSQP stops near 1e-6. Solve the optimality conditions of the rows that it left at zero."""
    n, tight = len(x), np.abs(rows(rough)[0]) < 1e-4

    def conditions(v):
        values, J = rows(v[:n])
        return np.concatenate([v[:n] - x + P @ J[tight].T @ v[n:], values[tight]])

    multipliers = np.linalg.lstsq(P @ rows(rough)[1][tight].T, x - rough, rcond=None)[0]
    return root(conditions, np.concatenate([rough, multipliers]), tol=1e-14).x[:n]


def _root(C):
    values, axes = np.linalg.eigh(C)
    return (axes * np.sqrt(np.abs(values)))[:, values > 1e-12 * values.max(initial=0)]


def noise_map(model, inputs, Fs=None, Qs=None):
    """The states of a run as mean[k] + M[k] w, where w holds all its white noises."""
    steps = len(inputs)
    roots = [_root(C) for C in (model.P, *([model.Q] * steps if Qs is None else Qs))]
    edges = np.cumsum([0] + [L.shape[1] for L in roots])
    mean, M, found = model.x, np.zeros((len(model.x), edges[-1])), []
    M[:, : edges[1]] = roots[0]
    for k in range(steps):
        F = model.F if Fs is None else Fs[k]
        mean, M = F @ mean + inputs[k], F @ M
        M[:, edges[k + 1] : edges[k + 2]] = roots[k + 1]
        found.append((mean, M))
    return map(np.array, zip(*found, strict=True))


def dense_run(mean, M, seen, equal, above):
    """The least noise w with rows on the stacked states: seen ≈, equal = and above ≥ targets.

    Each is (rows, targets), and those seen are white. The covariances ignore the last.
    """
    shape, mean, M = mean.shape, mean.ravel(), M.reshape(mean.size, -1)
    (H, z), (A, b), (G, h) = ((rows @ M, end - rows @ mean) for rows, end in (seen, equal, above))
    U, sizes, V = np.linalg.svd(A)
    rank = np.count_nonzero(sizes > 1e-9)
    origin, N = V[:rank].T @ (U[:, :rank].T @ b / sizes[:rank]), V[rank:].T
    L = N @ inv(np.linalg.cholesky(np.eye(N.shape[1]) + (H @ N).T @ (H @ N))).T
    w = origin + L @ (L.T @ (H.T @ (z - H @ origin)))
    movable = np.linalg.norm(G @ L, axis=1) > 1e-9
    if (G @ w < h)[movable].any():
        w = least_distance(w, L, G[movable], h[movable] - 1e-12)
    roots = (M @ L).reshape(*shape, -1)
    return (mean + M @ w).reshape(shape), roots @ roots.transpose(0, 2, 1)


def on_a_grid(zs, f, q, r, x, p, lower=-np.inf, upper=np.inf, points=1201):
    """The exact Tobit filter and smoother of x ← f x + noise, read as x + noise.

    Returns the filtered means and deviations, the smoothed ones, and the log-likelihood.
    """
    lower, upper = (np.broadcast_to(end, len(zs)) for end in (lower, upper))
    seen = np.clip(zs, lower, upper)
    seen = seen[np.isfinite(seen)]
    reach = 6 * np.sqrt(p + r + q * min(len(zs), 1 / max(1 - f * f, 1e-9)))
    grid = np.linspace(min(seen.min(), x) - reach, max(seen.max(), x) + reach, points)
    moves = norm.pdf(grid[:, None], f * grid, np.sqrt(q)) if q else np.eye(points)
    moves /= np.maximum(moves.sum(axis=0), 1e-300)
    density, total, filtered, evidence = norm.pdf(grid, x, np.sqrt(p)), 0.0, [], []
    density /= density.sum()
    for z, low, high in zip(zs, lower, upper, strict=True):
        u = (np.clip(z, low, high) - grid) / np.sqrt(r)
        seen = ndtr(u) if z <= low else ndtr(-u) if z >= high else np.exp(-0.5 * u * u)
        seen = seen / np.sqrt(2 * np.pi * r) if low < z < high else seen
        evidence.append(np.ones(points) if np.isnan(z) else seen)
        density = evidence[-1] * moves.dot(density)
        total += np.log(density.sum())
        filtered.append(density := density / density.sum())
    future, smoothed = np.ones(points), []
    for density, seen in zip(filtered[::-1], evidence[::-1], strict=True):
        smoothed.insert(0, density * future / density.dot(future))
        future = (seen * future).dot(moves)
        future /= future.max()

    def moments(densities):
        means = np.dot(densities, grid)
        return means, np.sqrt((np.array(densities) * (grid - means[:, None]) ** 2).sum(axis=1))

    return *moments(filtered), *moments(smoothed), total
