"""Jacobians of functions written in JAX. Each case has a process of its own, as JAX has threads."""

import subprocess
import sys
from importlib.util import find_spec

import pytest

USER = """
import gc, weakref
import jax, jax.numpy as jnp, numpy as np
import constrainkf as ck
from constrainkf_plugins.jax_jacobian import constrainkf_jacobian as slope

x = np.array([3.0, 4.0])
single = ck.NonlinearEquality(lambda x: jnp.linalg.norm(x), 1)
assert np.allclose(ck.project(x, 1, single)[0], [0.6, 0.8], 0, 1e-6)
jax.config.update("jax_enable_x64", True)

gain = [2.0]
both = ck.NonlinearEquality(lambda x: [gain[0] * jnp.sin(x[0]) * x[1], jnp.exp(x[1])])
branching = ck.NonlinearEquality(lambda x: jnp.sum(x**3) if x[0] > 0 else jnp.sum(x))
for call in range(24):  # before compiling, after it, and once what it froze has changed
    gain[0] = 2.0 + (call > 15)
    exact = [[gain[0] * np.cos(3) * 4, gain[0] * np.sin(3)], [0, np.exp(4)]]
    assert np.allclose(slope(both, x), exact, 1e-15, 0)
    assert np.allclose(slope(branching, x), [[27, 48]], 1e-15, 0)

calls = {jnp.asarray: [], float: []}  # a plain number leaves it to finite differences
for kind, seen in calls.items():
    ball = ck.NonlinearInequality(lambda x: seen.append(0) or kind(jnp.dot(x, x)), upper=1)
    assert np.allclose(ck.project(np.ones(16), 1, ball)[0], 0.25)
assert 5 * len(calls[jnp.asarray]) < len(calls[float])

untraceable = ck.NonlinearEquality(lambda x: jnp.sqrt(np.asarray(x).dot(x)), 1)
plain = ck.NonlinearEquality(lambda x: x @ x, 1)
for constraint in (untraceable, plain):
    assert slope(constraint, x) is None
    assert np.allclose(ck.project(x, 1, constraint)[0], [0.6, 0.8], 0, 1e-7)

kept = weakref.ref(both)
del both
gc.collect()
assert kept() is None
"""
STRANGER = """
import sys
import constrainkf as ck
ck.project([3, 4], 1, ck.NonlinearEquality(lambda x: x @ x, 1))
assert "jax" not in sys.modules
"""


@pytest.mark.skipif(find_spec("jax") is None, reason="JAX is installed in one tox environment only")
@pytest.mark.parametrize("script", [USER, STRANGER], ids=["user", "stranger"])
def test_jax(script):
    done = subprocess.run([sys.executable, "-c", script], text=True, capture_output=True)
    assert done.returncode == 0, done.stderr
