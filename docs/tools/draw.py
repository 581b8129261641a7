"""Draw the manual's pictures again, by running the gallery's code: python docs/tools/draw.py."""

import io
import re
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

DOCS = Path(__file__).resolve().parent.parent


def draw(folder):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (DOCS / "gallery.md").read_text("utf-8"), re.S):
        exec(code, names)
        if scene := names.pop("scene", None):
            figure, picture = Figure((7, 2.9), layout="constrained"), io.BytesIO()
            ax = figure.subplots()
            scene.draw(ax)
            ax.spines[["top", "right"]].set_visible(False)
            figure.legend(loc="outside upper center", ncols=3, frameon=False)
            figure.savefig(picture, format="png")
            small = Image.open(picture).convert("RGB").quantize(48, Image.Quantize.MAXCOVERAGE)
            small.save(folder / f"{type(scene).__name__.lower()}.png", optimize=True)


if __name__ == "__main__":
    draw(DOCS / "pictures")
