"""MkDocs hooks: the README as the home page, the reference, formulas, and search from disk.

Formulas become MathML, which browsers typeset by themselves, so the site needs no network.
"""

import html
import json
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

import constrainkf
import constrainkf.testing

TOOLS = Path(__file__).resolve().parent
README, CHANGELOG = (TOOLS.parents[1] / name for name in ("README.md", "CHANGELOG.md"))
TASKS = {
    "Constrain a filter": "constrain unwrap treat_as",
    "State a constraint": """Bounds fixed_sum LinearEquality LinearInequality unit_norm
        fixed_distance NonlinearEquality NonlinearInequality ChangeBounds on_path inside outside
        Censored Constraint""",
    "Run, smooth or fit a recording": "filter_many smooth fit per_step ManyResult",
    "Constrain one estimate": "project truncate",
    "Check and plot": "ConstraintReport summarize Summary nees plot_run plot_step",
    "Handle errors": """ConstraintError InfeasibleError ConvergenceError PluginError
        ConstraintWarning""",
    "Write a plugin": """hookimpl Method Step Measurement Adapter FilterCall jacobian_context
        testing.check_method testing.check_adapter __version__""",
}
NAMES = [*constrainkf.__all__, *(f"testing.{name}" for name in constrainkf.testing.__all__)]
# Only the library makes these, so their constructors are not for users.
RECEIVED = {"ConstraintReport", "FilterCall", "ManyResult", "Step", "Summary"}


def entry(name):
    options = "    options: {merge_init_into_class: false}\n" * (name in RECEIVED)
    return f"\n::: constrainkf.{name}\n{options}"


def on_files(files, config):
    home, changes = (
        path.read_text("utf-8").replace("](docs/", "](") for path in (README, CHANGELOG)
    )
    reference = "# Reference\n" + "".join(
        f"\n## {task}\n" + "".join(map(entry, names.split())) for task, names in TASKS.items()
    )
    for name, content in (
        ("index.md", home),
        ("reference.md", reference),
        ("CHANGELOG.md", changes),
    ):
        files.append(File.generated(config, name, content=content))
    return files


def on_page_content(content, page, config, files):
    if page.file.src_uri == "reference.md":
        missing = [name for name in NAMES if f'id="constrainkf.{name}"' not in content]
        assert not missing, f"the reference lacks {missing}"
        private = re.findall(r"\b_[a-z]\w*", re.sub("<.*?>", " ", content, flags=re.S))
        assert not private, f"the reference shows {private}"
    return re.sub(
        r'<div class="arithmatex">\\\[(.*?)\\\]</div>',
        lambda found: f"<p>{convert(html.unescape(found[1]), display='block')}</p>",
        content,
        flags=re.S,
    )


def on_post_build(config):
    """Replace the search's script by one that holds its index."""
    folder = Path(config.site_dir) / "search"
    found = json.loads((folder / "search_index.json").read_text("utf-8"))["docs"]
    # Each page is also listed whole, which would only repeat its sections.
    sections = [section for section in found if "#" in section["location"] and section["text"]]
    lunr, ours = (path.read_text("utf-8") for path in (folder / "lunr.js", TOOLS / "search.js"))
    script = f"{lunr}\nconst sections = {json.dumps(sections)};\n{ours}"
    (folder / "main.js").write_text(script, "utf-8")
