"""Draw the manual's pictures again, by running the code shown: python docs/tools/draw.py."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent.parent
COLOURS = 96  # enough for lines and pale bands, in half of the bytes


def programs():
    gallery, *pages = (
        re.findall(r"```python\n(.*?)```", (DOCS / page).read_text("utf-8"), re.S)
        for page in ("gallery.md", "tables.md", "streets.md")
    )
    example = DOCS.parent / "examples" / "employment.py"
    return [*(["-c", code] for code in (*gallery, *map("".join, pages))), [str(example)]]


def draw(folder):
    """Each program runs alone, in an empty folder."""
    for program in programs():
        with tempfile.TemporaryDirectory() as empty:
            subprocess.run([sys.executable, *program], cwd=empty, check=True)
            (path,) = Path(empty).glob("*.png")
            with Image.open(path) as picture:
                small = picture.convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE)
            small.save(folder / path.name, optimize=True)


if __name__ == "__main__":
    draw(DOCS / "pictures")
