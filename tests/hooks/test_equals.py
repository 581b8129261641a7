"""A shipped method is called as anyone else's is."""

import inspect

import numpy as np
import pytest

import constrainkf as ck
import constrainkf_plugins.projection
from models import random_model
from support import METHODS, agree, third_party_copy

MODEL, _ = random_model(1)


def test_the_default_step_calls_the_projection_plugin(monkeypatch):
    callers, project = [], ck.Step.project

    def spy(step):
        callers.append(inspect.currentframe().f_back.f_code)
        return project(step)

    monkeypatch.setattr(ck.Step, "project", spy)
    MODEL.step(ck.constrain(MODEL.build(), ck.fixed_sum(1)), [1, 2])
    assert callers == [constrainkf_plugins.projection.constrainkf_project.__code__]


@pytest.mark.parametrize("method", [*METHODS, "truncation", "adaptive"])
@pytest.mark.parametrize("kind", ["KF", "UKF"])
def test_a_copy_of_a_shipped_method_gives_the_same_digits(kind, method):
    constraints = ck.fixed_sum(1), ck.Bounds(-0.2), ck.unit_norm([0, 1], noise=0.1)
    shipped = ck.constrain(MODEL.build(kind), constraints, method=method)
    copied = ck.constrain(MODEL.build(kind), constraints, **third_party_copy(method))
    for z in np.random.default_rng(0).normal(size=(5, 2)):
        for kf in shipped, copied:
            MODEL.step(kf, z)
        agree(copied, shipped, 0)
