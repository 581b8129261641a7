"""The architecture that docs/architecture.md describes."""

import ast
import configparser
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import constrainkf as ck
from manual import ROOT

LAYERS = [
    "_public", "_errors", "_linalg", "_geometry", "_solvers", "_gaussian", "_inputs", "_memory",
    "_tables", "_constraints", "_following", "_step", "_gating", "_adapters", "_hooks",
    "_diagnostics", "_functions", "_smoothing", "_wrapper", "_compiled", "_runs", "_fitting",
    "_conformance", "testing", "__main__", "__init__",
]  # fmt: skip
PACKAGE = Path(ck.__file__).parent


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.level, (node.module or "").partition(".")[0]
        elif isinstance(node, ast.Import):
            yield from ((0, alias.name.partition(".")[0]) for alias in node.names)


def test_imports_point_one_way():
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for level, name in imports(path):
            if level == len(parts):
                assert LAYERS.index(name) < LAYERS.index(parts[0]), (path, name)
            assert name != "constrainkf_plugins"
            assert parts[0] not in LAYERS[:6] or name not in ("filterpy", "pluggy")


def test_no_files_import_each_other():
    """Imports inside functions and for type checkers count too."""
    files = {path.with_suffix(""): path for path in PACKAGE.rglob("*.py")}
    needs = {module: set() for module in files}
    for module, path in files.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                needs[module] |= {source, *(source / alias.name for alias in node.names)} & {*files}
    assert PACKAGE / "_wrapper" / "step" in needs[PACKAGE / "_wrapper" / "dispatch"]
    graphlib.TopologicalSorter(needs).prepare()  # raises, naming the cycle


def functions_that(predicate):
    for path in PACKAGE.rglob("*.py"):
        for function in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(function, ast.FunctionDef) and any(map(predicate, ast.walk(function))):
                yield f"{path.stem}.{function.name}"


def test_one_place_writes_the_state_and_one_notices_edits():
    def assigns(node):
        return isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)

    def assigns_to_a_driver(node):
        return assigns(node) and re.search(r"(driver|_constrainkf)$", ast.unparse(node.value))

    def compares_with_what_was_left(node):
        sides = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
        is_equality = sides and isinstance(node.ops[0], ast.Eq | ast.NotEq)
        return is_equality and any(ast.unparse(side) == "state.left" for side in sides)

    writers = functions_that(lambda node: assigns(node) and node.attr == "state")
    assert set(writers) == {"driver.__init__", "driver.keep"}
    assert {name.partition(".")[0] for name in functions_that(assigns_to_a_driver)} <= {"driver"}
    assert set(functions_that(compares_with_what_was_left)) == {"edits.noticed"}


def test_each_package_has_its_tests():
    packages = {path.parent.name.lstrip("_") for path in PACKAGE.glob("*/__init__.py")}
    tested = {path.parent.name for path in ROOT.glob("tests/*/test_*.py")}
    assert packages - tested <= {"conformance"}  # which the tests of hooks and adapters run


def test_nothing_is_public_by_accident():
    visible = {name for name in dir(ck) if not name.startswith("_")}
    assert visible - {"testing"} == set(ck.__all__)
    assert all(callable(getattr(ck, name)) for name in ck.__all__)


def test_every_public_class_and_function_shows_its_source():
    for name in {*ck.__all__} - {"hookimpl"}:
        assert re.search(rf"^(class|def) {name}\b", inspect.getsource(getattr(ck, name)), re.M)


def test_the_version():
    declared = re.search(r"^version = (.*)", (ROOT / "setup.cfg").read_text(encoding="utf-8"), re.M)
    shown = subprocess.check_output([sys.executable, "-m", "constrainkf", "--version"], text=True)
    assert ck.__version__ == shown.strip() == declared[1]


def test_all_the_quick_tests_run_whichever_python_there_is():
    tox = configparser.ConfigParser()
    tox.read(ROOT / "tox.ini")
    assert "quick" in tox["tox"]["env_list"].split(", ")
    assert "base_python" not in tox["testenv:quick"]
    assert re.search(r"^quick\b.*: ONE_IN = 1$", tox["testenv"]["set_env"], re.M)
    wanted = re.findall(
        r'importorskip\("(\w+)"\)',
        "".join(path.read_text("utf-8") for path in ROOT.glob("tests/**/*.py")),
    )
    listed = " ".join(tox[name]["deps"] for name in ("testenv", "testenv:quick", "testenv:slow"))
    assert set(wanted) <= set(listed.split())


def test_every_package_is_distributed():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    packages = {f"constrainkf.{path.parent.name}" for path in PACKAGE.glob("*/__init__.py")}
    assert packages <= set(setup["options"]["packages"].split())
