"""Rasters from tables: a row for each cell, with its x, y and value, or a bare grid of values."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ecolimit.files.tables import Table, read_grid, read_table
from ibm.model.errors import InputError
from ibm.model.formula import Array
from ibm.model.schema import MAX_RASTER_CELLS


def _complete(table: Table, column: int) -> Array:
    values = table.numbers(column)
    for k in np.flatnonzero(np.isnan(values))[:1]:
        raise table.error(f"line {table.rows[k][0]} lacks a value. Give one for every cell of the raster.")
    return values


def _from_cells(table: Table, name: str) -> dict[str, Any]:
    axes = ["x"] + ["y"] * (table.find("y") is not None)
    lines = [np.unique(_complete(table, table.column(axis)), return_inverse=True) for axis in axes]
    for axis, (centres, _) in zip(axes, lines, strict=True):
        if (
            centres.size > 2
            and np.abs(centres - np.linspace(centres[0], centres[-1], centres.size)).max()
            > 0.05 * np.diff(centres).mean()
        ):
            raise table.error(f"has unevenly spaced values of {axis}. Give the centres of equal cells.")
    shape = [centres.size for centres, _ in lines]
    cells = np.ravel_multi_index(tuple(index for _, index in lines), shape)
    if not len(table.rows) == np.prod(shape) == np.unique(cells).size:
        size = " by ".join(map(str, shape))
        raise table.error(f"has {len(table.rows):,} rows for {size} cells. Give each cell exactly once.")
    values = _complete(table, table.column(name))[np.argsort(cells)].reshape(shape)
    ends = {axis: centres[[0, -1]].tolist() for axis, (centres, _) in zip(axes, lines, strict=True)}
    return {"values": (values.T[::-1] if len(axes) > 1 else values).tolist(), **ends}


def read_raster(path: Path, given: Mapping[str, Any], field: str) -> dict[str, Any]:
    """With a `column`, the table has a row for each cell. Without, it is a grid whose top row has the highest y."""
    if "where" in given or not isinstance(given.get("column", ""), str):
        raise InputError(field, 'takes a table, and a column if that has x and y: table = "soil.csv", column = "pH".')
    if "column" in given:
        return _from_cells(read_table(path, field, ["x", "y", given["column"]]), given["column"])
    table = read_grid(path, field)
    if len(table.rows) * len(table.header) > MAX_RASTER_CELLS:
        raise table.error(f"has more than {MAX_RASTER_CELLS:,} cells. Use a coarser raster.")
    return {"values": np.array([_complete(table, k) for k in range(len(table.header))]).T.tolist()}
