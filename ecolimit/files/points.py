"""The points of a sweep: a grid of values, the rows of a table, or every row with every point of the grid."""

import itertools
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecolimit.files.tables import key, read_table
from ecolimit.files.text import warn
from ibm.model.errors import InputError, shown, suggestion
from ibm.model.formula import normal_name
from ibm.model.part import finite

MAX_POINTS = 100_000
MAX_AXES = 12


@dataclass(frozen=True)
class Points:
    table: dict[str, list[float]]  # by column
    grid: dict[str, list[float]]

    @property
    def shape(self) -> list[int]:
        return [len(values) for values in (*list(self.table.values())[:1], *self.grid.values())]

    def each(self) -> list[dict[str, float]]:
        rows = list(zip(*self.table.values(), strict=True)) or [()]
        names = [*self.table, *self.grid]
        return [
            dict(zip(names, (*row, *rest), strict=True)) for row, *rest in itertools.product(rows, *self.grid.values())
        ]


def _known(name: str, known: Collection[str], field: str) -> str:
    """A name in another letter case counts, unless two differ only in that."""
    alike = [each for each in known if key(each) == key(name)]
    if (spelled := normal_name(str(name).strip())) in known or len(alike) == 1:
        return spelled if spelled in known else alike[0]
    raise InputError(
        field, f"{shown(name)} is neither a parameter nor a setting. {suggestion(str(name), alike or known)}"
    )


def _table(source: Any, known: Collection[str]) -> dict[str, list[float]]:
    table, found = read_table(source, "points", known), {}
    for k, heading in enumerate(table.header):
        if k == 0 and not heading:  # row names
            continue
        if key(heading) not in map(key, known) and not any(re.fullmatch(r"[\d\s.,eE+-]+", c) for c in table.texts(k)):
            warn(f"The column {shown(heading)} of {table.name} holds no numbers, and is left out.")
            continue
        if (name := _known(heading, known, "points")) in found:
            raise table.error(f"has two columns for {shown(name)}. Keep one.")
        found[name] = table.numbers(k).tolist()
        for row in np.flatnonzero(np.isnan(found[name]))[:1]:
            raise table.error(f"line {table.rows[row][0]} lacks a value of {shown(name)}. Fill it in.")
    return found


def read_points(vary: Mapping[str, Any] | None, table: Any, known: Collection[str]) -> Points:
    if not isinstance(vary or {}, Mapping) or len(vary or {}) > MAX_AXES:
        raise InputError("vary", f"needs up to {MAX_AXES} names, each with its values, such as {{'a': [0.1, 0.2]}}.")
    points = Points({} if table is None else _table(table, known), {})
    for given, values in (vary or {}).items():
        if (name := _known(given, known, "vary")) in points.grid or name in points.table:
            raise InputError("vary", f"has {shown(name)} twice. Keep one.")
        try:
            points.grid[name] = [finite(value) for value in itertools.islice(values, MAX_POINTS + 1)]
        except (ValueError, TypeError):
            raise InputError(f"vary.{name}", f"is {shown(values)}. Give a list of finite numbers.") from None
        if not 0 < len(points.grid[name]) == len(set(points.grid[name])):
            raise InputError(f"vary.{name}", "is empty, or has a value twice. Give each once.")
    if not points.shape:
        raise InputError("vary", "names nothing to vary. Add --vary NAME=VALUES, or a table with --points.")
    if math.prod(points.shape) > MAX_POINTS:
        raise InputError("vary", f"gives more than {MAX_POINTS:,} points. Use fewer values.")
    return points
