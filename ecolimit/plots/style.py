"""What all figures share."""

import io
import warnings
from collections.abc import Mapping
from typing import Any

import matplotlib.figure
import numpy as np

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7B3294", "#8C6D31")
INK, GREY, PALE = "#222222", "#8A8A8A", "#E4E4E4"
DASHES = ("-", (0, (5, 3)), (0, (1, 1.5)), (0, (6, 2, 1, 2)))
AXIS_NAMES = {"abundance": "Abundance", "mean": "Trait mean", "variance": "Trait variance"}


class Figure(matplotlib.figure.Figure):
    """Needs no pyplot and no display, and shows itself in a notebook."""

    def _repr_png_(self) -> bytes:
        return self.png()

    def png(self, dpi: int = 130) -> bytes:
        image = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self.savefig(image, format="png", dpi=dpi, metadata={"Software": None})
        return image.getvalue()


def panels(rows: int, columns: int, width: float = 3.7, height: float = 2.9, **options: Any) -> tuple[Figure, Any]:
    figure = Figure((width * columns, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for each in axes.flat:
        each.spines[["top", "right"]].set_visible(False)
        each.tick_params(labelsize=9)
    return figure, axes


def axis_name(observable: str) -> str:
    return AXIS_NAMES.get(observable) or label(observable.replace("_", " ").capitalize(), 34)


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def label(text: object, limit: int = 28) -> str:
    """A user's name as text, and not as mathematics."""
    name = str(text)
    return (name if len(name) <= limit else name[: limit - 1] + "…").replace("$", r"\$")


def legend(figure: Figure, entries: Mapping[str, Any], columns: int = 4) -> None:
    names = [label(name, 60) for name in entries]
    found = figure.legend(
        list(entries.values()), ["x"] * len(names), loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )
    for text, name in zip(found.get_texts(), names, strict=True):  # set afterwards, or a leading _ would hide it
        text.set_text(name)


def name_cells(axes: Any, rows: np.ndarray, columns: np.ndarray) -> None:
    size = 9 if len(rows) <= 25 else 5
    axes.set_yticks(range(len(rows)), map(label, rows), fontsize=size)
    axes.set_xticks(range(len(columns)), map(label, columns), fontsize=size, rotation=90 * (len(columns) > 4))
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
