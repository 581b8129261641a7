"""MkDocs hooks: the README as the home page, a reference of every public name, and formulas.

Formulas become MathML, which browsers typeset by themselves, so the site needs no network.
"""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

import constrainkf
import constrainkf.testing

README = Path(__file__).resolve().parents[2] / "README.md"
NAMES = [
    *constrainkf.__all__,
    "__version__",
    *(f"testing.{name}" for name in constrainkf.testing.__all__),
]


def on_files(files, config):
    home = README.read_text("utf-8").replace("](docs/", "](")
    reference = "# Reference\n" + "".join(f"\n::: constrainkf.{name}\n" for name in NAMES)
    for name, content in (("index.md", home), ("reference.md", reference)):
        files.append(File.generated(config, name, content=content))
    return files


def on_page_content(content, page, config, files):
    if page.file.src_uri == "reference.md":
        missing = [name for name in NAMES if f'id="constrainkf.{name}"' not in content]
        assert not missing, f"the reference lacks {missing}"
    return re.sub(
        r'<div class="arithmatex">\\\[(.*?)\\\]</div>',
        lambda found: f"<p>{convert(html.unescape(found[1]), display='block')}</p>",
        content,
        flags=re.S,
    )
