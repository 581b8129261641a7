"""The README, the docs and the examples do what they say."""

import pickle
import re
import runpy
import sys
import types

import numpy as np
import pytest
from matplotlib import pyplot
from scipy.spatial.transform import Rotation

import constrainkf as ck
from manual import PAGES, ROOT, blocks
from models import still
from support import close

pytestmark = pytest.mark.slow
EXAMPLES = {  # what each must print
    "attitude": r"unit norm  norm off by up to \d\.\de-16",
    "box_tracker": r"bare .* -\d+.*\nbounded .* 1\.0\n",
    "employment": r"bare filter +715,945 jobs.*(\n[a-z ]+ +0 jobs.* 9\d%){3}",
    "pendulum": r"(?s)true energy.*are consistent.*Half.*contradict energy",
    "progress": r"filtered, unconstrained +5\.09 +\d\d\n(.*\n){2}smoothed, never falls +1\.78 +0\n",
    "route": r"unconstrained +39\.5 +20\.4\n.*\nwithin 10 m of the lane +28\.6 +1\d\.\d",
    "reactor": r"truncation +0\.1\d +100% +0%",
}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs_and_prints_what_is_shown(page, capsys):
    names = {}
    for language, code in blocks(page):
        if language == "python":
            capsys.readouterr()
            exec(code, names)
        elif language == "text":
            assert capsys.readouterr().out == code
        else:  # test_install.py runs these, but for the command that runs the tests
            assert page.name in ("README.md", "plugins.md")
    for target in re.findall(r"\]\(([\w/.-]+\.md)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists()


@pytest.mark.parametrize("method", ["projection", "augmentation", "gain", "fusion"])
def test_every_method_makes_the_employment_figures_add_up(method):
    example = runpy.run_path(str(ROOT / "examples" / "employment.py"))
    kf, n = ck.constrain(example["bare"], example["rule"], method=method), example["n"]
    for z in example["zs"].to_numpy():
        kf.predict()
        withheld = np.isnan(z)  # hidden by a huge variance, as users of bare filterpy do
        kf.update(np.where(withheld, kf.x[:n], z), R=np.diag(np.where(withheld, 1e14, 1.0)))
        assert 1000 * abs(kf.x[:n] @ example["adding_up"]) < 0.5  # jobs


def test_each_gallery_entry_runs_alone_and_draws_its_picture(tmp_path, capfd):
    runpy.run_path(str(ROOT / "docs" / "tools" / "draw.py"))["draw"](tmp_path)
    assert capfd.readouterr().out.startswith("".join(blocks(ROOT / "docs" / "gallery.md", "text")))
    kept = sorted((ROOT / "docs" / "pictures").iterdir())
    assert [path.name for path in kept] == sorted(path.name for path in tmp_path.iterdir())
    assert max(path.stat().st_size for path in kept) < 30_000


def test_a_constraint_of_ones_own_can_be_stepped_smoothed_and_pickled(monkeypatch):
    (code,) = (c for c in blocks(ROOT / "docs" / "constraints.md", "python") if "Rotation(" in c)
    module = types.ModuleType("rotations")
    monkeypatch.setitem(sys.modules, "rotations", module)
    exec(f"import numpy as np, constrainkf as ck\n{code}", vars(module))
    rng = np.random.default_rng(0)
    # A random walk, as the model says, so that six of the error's nine dimensions are ruled out.
    truth = Rotation.from_rotvec(rng.normal(0, 5e-4**0.5, (30, 3)).cumsum(axis=0)).as_matrix()
    zs = rng.normal(truth, 0.1).reshape(30, 9)
    bare = still(np.eye(3).ravel(), 0.01 * np.eye(9), 0.01).but(Q=1e-3 * np.eye(9)).build()
    kf = pickle.loads(pickle.dumps(ck.constrain(bare, module.Rotation(range(9)))))
    for run in (ck.filter_many, ck.smooth):
        free, found = (run(f, zs).x.reshape(30, 3, 3) for f in (bare, kf))
        close(found @ found.transpose(0, 2, 1) - np.eye(3), 0)
        assert np.linalg.norm(found - truth) < 0.8 * np.linalg.norm(free - truth)


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in ck.__all__ if not re.search(rf"`{name}\b", reference)] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(path, capsys, tmp_path):
    runpy.run_path(str(path), run_name="__main__")
    assert re.search(EXAMPLES[path.stem], capsys.readouterr().out)
    assert (tmp_path / f"{path.stem}.png").exists()


def test_the_reactor():
    simulate = runpy.run_path(str(ROOT / "examples" / "reactor.py"))["simulate"]
    truth, bare = np.stack([simulate("bare", seed)[:, -1] for seed in range(100, 200)], axis=1)
    cut = np.array([simulate("truncation", seed)[1, -1] for seed in range(100, 200)])
    assert truth[0] == pytest.approx([0.283, 2.358], abs=1e-3)
    assert np.mean(bare.min(axis=1) < 0) > 0.5
    assert np.mean(np.linalg.norm(cut - truth, axis=1) < 0.1) >= 0.95
