"""The user's own trajectories, in the columns of summary.csv, at the times that a run records."""

from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from ecolimit.files.tables import Table, key, read_table
from ecolimit.files.text import warn
from ibm.model.community import Community
from ibm.model.errors import shown, suggestion
from ibm.model.formula import Array
from ibm.model.records import observables
from ibm.model.schedule import MAX_RECORDS
from validation.scales import series_names

SAME_TIME = 1e-6  # relative to the length of the run


def _at_times(given: Array, values: Array, times: Array) -> Array:
    """Rows at the recorded times; between rows by a spline, where they lie at most half a record apart."""
    after = np.minimum(np.searchsorted(given, times - SAME_TIME * times[-1]), given.size - 1)
    exact = np.abs(given[after] - times) <= SAME_TIME * times[-1]
    found = np.where(exact[:, None], values[after], np.nan)
    close = (after > 0) & (given[after] > times) & (given[after] - given[after - 1] <= times[1] / 2) & ~exact
    for k in range(values.shape[1]):
        known = ~np.isnan(values[:, k])
        if (wanted := close & known[after] & known[after - 1]).any():
            found[wanted, k] = CubicSpline(given[known], values[known, k])(times[wanted])
    return found


def _species(table: Table, community: Community) -> np.ndarray:
    if table.find("species") is None and len(community.names) == 1:
        return np.zeros(len(table.rows), int)
    places, cells = {key(name): s for s, name in enumerate(community.names)}, table.texts(table.column("species"))
    for cell in dict.fromkeys(cells):
        if key(cell) not in places:
            raise table.error(
                f"has the species {shown(cell)}, and the model has not. {suggestion(cell, community.names)}"
            )
    return np.array([places[key(cell)] for cell in cells])


def read_against(source: Any, community: Community, times: Array) -> Array:
    """By replicate, time, series and observable; NaN for what the table does not give."""
    names = list(observables(community))
    table = read_table(source, "against", ["replicate", "time", "species", *names])
    given, species = table.numbers(table.column("time", "t")), _species(table, community)
    columns = [table.column("abundance"), *map(table.find, names[1:])]
    values = np.array([np.full(given.size, np.nan) if k is None else table.numbers(k) for k in columns]).T
    for k in np.flatnonzero(np.isnan(given) | ~(values[:, 0] >= 0) | (values[:, 2] < 0))[:1]:
        raise table.error(f"line {table.rows[k][0]} lacks a time or an abundance, or has a negative value. Correct it.")
    if community.inherits and (absent := [names[k] for k in range(1, len(names)) if np.isnan(values[:, k]).all()]):
        warn(f"{table.name} gives no {' or '.join(absent)}, so the verdict covers only the rest.")
    column = table.find("replicate")
    replicates = np.zeros(given.size, int) if column is None else np.unique(table.texts(column), return_inverse=True)[1]
    shape = replicates.max() + 1, times.size, len(series_names(community))
    if shape[0] * shape[1] * shape[2] > MAX_RECORDS:
        raise table.error(f"has {shape[0]:,} replicates, too many for this run. Check its replicate column.")
    found, order = np.full((*shape, len(names)), np.nan), np.lexsort((given, species, replicates))
    for rows in np.split(order, np.flatnonzero(np.diff(replicates[order] * shape[2] + species[order])) + 1):
        for k in rows[1:][np.diff(given[rows]) == 0][:1]:
            raise table.error(
                f"line {table.rows[k][0]} repeats time {given[k]:g}. Remove it, or number the replicates."
            )
        found[replicates[rows[0]], :, species[rows[0]]] = _at_times(given[rows], values[rows], times)
    for _, s in np.argwhere(np.isnan(found[:, -1, : len(community.names), 0]))[:1]:
        raise table.error(
            f"has no row for {shown(community.names[s])} at time {times[-1]:g}, where the run ends. Add it to every "
            "replicate, or set --time to the table's last time."
        )
    if skipped := int(np.isnan(found[:, 1:, : len(community.names), 0]).any(axis=(0, 2)).sum()):
        warn(f"{table.name} lacks {skipped} of the {times.size} recorded times, so the verdict covers only the rest.")
    return found


def as_columns(values: Array, community: Community, times: Array) -> dict[str, list[Any]]:
    """What `read_against` found, as a table that it reads to the same values."""
    own = values[:, :, : len(community.names)]
    replicate, time, species = np.nonzero(~np.isnan(own[..., 0]))
    columns = {"replicate": replicate, "time": times[time], "species": np.array(community.names)[species]}
    columns |= dict(zip(observables(community), own[replicate, time, species].T, strict=True))
    return {name: column.tolist() for name, column in columns.items()}
