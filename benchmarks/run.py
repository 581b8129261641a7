"""The manual's tables of speed and accuracy: ``python benchmarks/run.py [part]``."""

import platform
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

# The models are those that the tests use.
sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))


if __name__ == "__main__":
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("filterpy", "numpy", "scipy", "numba")
    )
    print(f"Python {platform.python_version()} on {platform.machine()}; {packages}")
    for name in sys.argv[1:] or (
        "step",
        "gates",
        "censored",
        "growth",
        "smoothing",
        "many",
        "panels",
        "fitting",
        "accuracy",
        "bounds",
        "alternatives",
        "routes",
        "drives",
        "cliffs",
        "wide",
    ):
        import_module(name).main()
