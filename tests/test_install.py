"""A new user's first steps, each in a fresh environment: ``pytest -m install``."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from manual import ROOT, blocks

pytestmark = [pytest.mark.install, pytest.mark.skipif(os.name != "posix", reason="uses sh")]
(TEN_LINES,) = blocks(ROOT / "README.md", "python")


def run(command, folder, environment=None):
    first = environment / "bin" if environment else os.path.dirname(sys.executable)
    path = f"{first}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-ec", command],
        cwd=folder,
        env={**os.environ, "PATH": path},
        text=True,
        capture_output=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def clone(tmp_path):
    """The working tree, as a repository of its own."""
    junk = shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__")
    shutil.copytree(ROOT, tmp_path / "clone", ignore=junk)
    who = "-c user.name=test -c user.email=test@example.invalid -c commit.gpgsign=false"
    run(f"git init -q && git add . && git {who} commit -qm copy", tmp_path / "clone")
    return tmp_path / "clone"


def install_and_try(requirement, tmp_path):
    run(f"python -m venv env && env/bin/pip install {requirement}", tmp_path)
    (tmp_path / "ten.py").write_text(TEN_LINES)
    assert sum(map(bool, TEN_LINES.splitlines())) == 10
    assert run("python ten.py", tmp_path, tmp_path / "env") == TEN_LINES.rpartition("# ")[2]
    return tmp_path / "env"


def test_a_wheel_and_then_the_plugin_page(clone, tmp_path):
    run("python -m pip wheel --no-deps -w wheels ./clone", tmp_path)
    environment = install_and_try("wheels/constrainkf-*.whl", tmp_path)
    (packages,) = environment.glob("lib/*/site-packages")
    assert (packages / "constrainkf" / "py.typed").exists() and not (packages / "plugins").exists()
    modules = (
        {path.relative_to(top) for path in top.glob("constrainkf/**/*.py")}
        for top in (packages, clone)
    )
    assert next(modules) == next(modules)

    page, folder = ROOT / "docs" / "plugins.md", tmp_path / "cautious"
    folder.mkdir()
    for name, (_, code) in zip(
        ("constrainkf_cautious.py", "pyproject.toml", "test_cautious.py"),
        blocks(page),
        strict=False,
    ):
        (folder / name).write_text(code, encoding="utf-8")
    (commands,) = blocks(page, "sh")
    output = " ".join(run(commands, folder, environment).split())
    assert "cautious constrainkf-cautious 0.1.0 cautious methods, solve" in output
    assert "1 passed" in output


def test_the_source_distribution_installs_and_can_run_its_tests(clone, tmp_path):
    run(f"{sys.executable} -m build --sdist -o . clone && tar xzf constrainkf-*.tar.gz", tmp_path)
    (unpacked,) = tmp_path.glob("constrainkf-*/")
    for folder in ("tests", "docs", "examples", "benchmarks"):
        ours, theirs = (
            {p.relative_to(top) for p in top.glob(f"{folder}/**/*.*")} for top in (unpacked, clone)
        )
        assert ours == theirs
    install_and_try("constrainkf-*.tar.gz", tmp_path)
    run(f"{sys.executable} -m pip install -q --no-deps --target ../site .", unpacked)
    quick = "-m 'not slow and not install and not soak' --one-in=100"
    pytest_there = f"PYTHONPATH={tmp_path / 'site'} {Path(sys.executable).with_name('pytest')}"
    assert " passed" in run(f"{pytest_there} -q {quick}", unpacked)


def test_a_git_url(clone, tmp_path):
    environment = install_and_try(f"git+{clone.as_uri()}", tmp_path)
    assert "git+file:" in run("python -m pip freeze", tmp_path, environment)


def test_the_readmes_first_command(clone):
    output = run(blocks(ROOT / "README.md", "sh")[0], clone)
    assert output.endswith("Saved employment.png\n") and (clone / "employment.png").exists()
