"""Numbers in a table's cells: decimal points or commas, grouped thousands, and the usual words for a missing value."""

import math
import re
from collections.abc import Iterable

MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", ".", "–", "—"}  # noqa: RUF001
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_ONE_MARK = re.compile(r"[+-]?\d*([.,])\d+([eE][+-]?\d+)?%?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ’])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")


def _tidy(cell: str) -> str:
    return " ".join(cell.replace("−", "-").split())


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell can only be using as its decimal mark."""
    marks = set()
    for cell in map(_tidy, cells):
        if (found := _ONE_MARK.fullmatch(cell)) and not _EITHER.fullmatch(cell):
            marks.add(found[1])
        elif (found := _GROUPED.fullmatch(cell)) and found[2]:
            marks.add(found[2])
    return marks


def read_number(cell: str, marks: set[str]) -> float:
    """NaN for a missing value. `marks` are the decimal marks of the table. A ValueError says what is wrong."""
    text = _tidy(cell)
    if text.casefold() in MISSING:
        return math.nan
    scale, text = (100, text[:-1].strip()) if text.endswith("%") else (1, text)
    if _EITHER.fullmatch(text):
        if len(marks) != 1:
            raise ValueError("could hold a decimal mark or a thousands mark. Write numbers as 1234.5")
        text = text if next(iter(marks)) in text else re.sub("[.,]", "", text)
    elif found := _GROUPED.fullmatch(text):
        text = text.replace(found[1], "")
    text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text) or not abs(float(text)) < 1e300:
        raise ValueError("is not a finite number. Write it as 1234.5, or as NA if it is missing")
    return float(text) / scale
