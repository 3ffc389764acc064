"""Field measurements of a trait in several species, as a model that holds them and has no dynamics."""

import math
from typing import Any

import numpy as np

from ecolimit.files.field_data import NAME_HEADINGS
from ecolimit.files.tables import Table, key, read_table
from ecolimit.files.text import warn
from ibm.model.errors import InputError, shown
from ibm.model.formula import Array
from ibm.model.schema import MAX_SPECIES, Competition, Initial, Model, Species

_ABUNDANCE = "abundance", "density", "count", "n"
Summary = dict[str, tuple[float, float, float]]  # abundance, mean and variance


def _checked(table: Table, column: int, low: float) -> Array:
    values = table.numbers(column)
    for k in np.flatnonzero(~(values >= low)):
        found = "missing" if math.isnan(values[k]) else f"{values[k]:g}"
        wanted = "a value" + " of 0 or more" * (low == 0)
        raise table.error(f"line {table.rows[k][0]}: {table.header[column]} is {found}. Give {wanted}.")
    return values


def _by_species(table: Table, names: list[str], needs_abundance: bool) -> Summary:
    if len(set(map(key, names))) < len(names):
        raise table.error("has several rows for a species. If they are individuals, name the trait with --column.")
    if table.find("mean") is None:
        raise table.error("has no column 'mean'. Add it, or for rows of individuals name the trait with --column.")
    sd, variance, abundance = table.find("sd", "sigma", "σ"), table.find("variance"), table.find(*_ABUNDANCE)
    if needs_abundance and (abundance is None or (sd is None and variance is None)):
        raise table.error("needs the columns abundance, and sd or variance, for robustness. Add them, or drop omega.")
    spread = (
        _checked(table, sd, 0) ** 2
        if sd is not None
        else _checked(table, variance, 0)
        if variance is not None
        else np.zeros(len(names))
    )
    amounts = np.ones(len(names)) if abundance is None else _checked(table, abundance, 0)
    return dict(
        zip(names, zip(amounts, _checked(table, table.column("mean"), -math.inf), spread, strict=True), strict=True)
    )


def _by_individual(table: Table, names: list[str], column: str) -> Summary:
    groups: dict[str, tuple[str, list[float]]] = {}
    values = table.numbers(table.column(column))
    for name, value in zip(names, values, strict=True):
        groups.setdefault(key(name), (name, []))[1].extend([] if math.isnan(value) else [value])
    if missing := int(np.isnan(values).sum()):
        warn(f"{missing} of {values.size} rows lack {column}, and are left out.")
    found = {name: own for name, own in groups.values() if own}
    return {name: (len(own), float(np.mean(own)), float(np.var(own, ddof=len(own) > 1))) for name, own in found.items()}


def read_community(source: Any, column: str | None, omega: float | None) -> Model:
    """From a row for each species; or with `column`, for each individual. Competition is exp(-d**2 / omega**2)."""
    if omega is not None and not (isinstance(omega, int | float | np.number) and 1e-70 < omega < 1e70):
        raise InputError("omega", f"is {shown(omega)}. Give the width of competition, above 0, in the trait's units.")
    table = read_table(source, "table", [*NAME_HEADINGS, column or "mean"])
    names = [" ".join(name.split()) for name in table.texts(table.column(*NAME_HEADINGS))]
    if "" in names:
        raise table.error(f"line {table.rows[names.index('')][0]} has no species name. Add it, or remove the row.")
    found = _by_individual(table, names, column) if column else _by_species(table, names, omega is not None)
    if not 0 < len(found) <= MAX_SPECIES:
        raise table.error(f"has measurements of {len(found)} species. Give from 1 to {MAX_SPECIES}.")
    return Model(
        title="Field data",
        life_cycle="generations",
        species=tuple(
            Species(name=name, growth=0.0, environmental_variance=variance, initial=Initial(abundance=n, mean=mean))
            for name, (n, mean, variance) in found.items()
        ),
        competition=Competition()
        if omega is None
        else Competition(strength=1.0, kernel="gaussian", variance=omega**2 / 2),
    )
