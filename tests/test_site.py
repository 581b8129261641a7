"""The built manual, searched from disk in a browser, and its advice on type checkers."""

import os
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec

import pytest

from manual import ROOT, blocks

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not find_spec("mkdocs"), reason="the tox environment docs runs these"),
]
PASSAGES = {
    "pseudo-measurement": "constraints.html#soft-equalities-as-pseudo-measurements",
    "PDF truncation": "choosing.html#bounds-projection-or-pdf-truncation",
    "monotonic": "constraints.html#monotonic-states-and-rate-limits",
    "rate limit": "constraints.html#monotonic-states-and-rate-limits",
    "non-negative": "gallery.html#non-negative-pressures",
    "nonnegative": "gallery.html#non-negative-pressures",
    "map matching": "smoothing.html#map-matching",
    "geofence": "constraints.html#routes-and-geofences",
    "MAP": "smoothing.html#smoothing-the-map-trajectory",
    "forecast": "tables.html#a-forecast",
    "confidence interval": "tables.html#a-table-out-with-confidence-intervals",
    "missing data": "getting-started.html#missing-data",
    "error-state": "inertial.html#an-error-state-inertial-navigator",
    "DataFrame": "tables.html#a-dataframe-in",
    "temporal disaggregation": "tables.html#totals-over-windows-temporal-disaggregation",
    "normalized estimation error squared": "diagnostics.html#nees-is-p-honest",
}
OFFLINE = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-sync",
    "--disable-background-networking",
    "--disable-component-update",
]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "-qd", folder], cwd=ROOT, check=True)
    return folder


def test_each_passage_exists(site):
    for passage in PASSAGES.values():
        page, anchor = passage.split("#")
        assert f'id="{anchor}"' in (site / page).read_text("utf-8")


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium on the PATH")
@pytest.mark.parametrize("term", PASSAGES)
def test_a_search_from_disk_leads_to_the_passage(site, term, tmp_path):
    as_root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    address = f"{(site / 'search.html').as_uri()}?q={term.replace(' ', '+')}"
    command = ["chromium", *OFFLINE, *as_root, f"--user-data-dir={tmp_path}", "--dump-dom", address]
    page = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True).stdout
    assert PASSAGES[term] in re.findall(r'<article><h3><a href="(.*?)"', page)[:2]


def test_the_advice_on_type_checkers(tmp_path):
    (advice,) = blocks(ROOT / "docs" / "api.md", "python")
    (tmp_path / "advised.py").write_text(advice)
    (tmp_path / "plain.py").write_text(advice.replace("(Constrained(", "(KalmanFilter("))
    checker = [sys.executable, "-m", "mypy", "--follow-untyped-imports", "advised.py", "plain.py"]
    env = os.environ | {"MYPYPATH": str(ROOT)}  # mypy cannot follow an editable install
    found = subprocess.run(checker, cwd=tmp_path, env=env, capture_output=True, text=True).stdout
    assert 'no attribute "constraints"' in found and "advised.py" not in found
