"""Field estimates for annual plants, as a model that stands alone."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ecolimit.files.numerals import read_number
from ecolimit.files.tables import Table, key, read_table
from ibm.model.errors import InputError, shown, suggestion
from ibm.model.formula import Array
from ibm.model.resolve import resolve
from ibm.model.schema import MAX_SPECIES, Competition, Initial, Model, Run, Species

NAME_HEADINGS = ("species", "name", "code", "sp")
RATES = {
    "fecundity": (("lambda", "fecundity", "lam", "λ"), math.inf),
    "germination": (("g", "germination"), 1.0),
    "seed_survival": (("s", "seed_survival", "survival"), 1.0),
}
FILLS = ("mean", "zero", "keep")
_HOW_TO_FILL = "--fill mean (of the row's known values), zero, a number, or keep (for `invade --pairs`)"


def _places(table: Table, labels: list[str], wanted: list[str], what: str) -> list[int]:
    keys = list(map(key, labels))
    for name in wanted:
        if key(name) not in keys:
            raise table.error(f"has no {what} for {shown(name)}. {suggestion(name, filter(None, labels))}")
        if keys.count(key(name)) > 1:
            raise table.error(f"has more than one {what} for {shown(name)}. Keep one.")
    return [keys.index(key(name)) for name in wanted]


def _rates(table: Table, names: list[str]) -> dict[str, Array]:
    rates = {}
    for rate, (headings, most) in RATES.items():
        column = table.column(*headings)
        rates[rate] = table.numbers(column)
        for name, value, (line, _) in zip(names, rates[rate], table.rows, strict=True):
            if not 0 <= value <= most:
                found, wanted = (
                    "missing" if math.isnan(value) else f"{value:g}",
                    "from 0 to 1" if most == 1 else "of 0 or more",
                )
                raise table.error(f"line {line}: {table.header[column]} of {name} is {found}. Give a value {wanted}.")
    return rates


def _matrix(table: Table, names: list[str], known: list[str]) -> tuple[Array, Array]:
    """The rows of these species, matched by name: over their own columns, and over those of all other species."""
    keys = set(map(key, known))
    label = max(range(len(table.header)), key=lambda k: sum(key(cell) in keys for cell in table.texts(k)))
    rows = _places(table, table.texts(label), names, "row")
    headings = [heading * (k != label) for k, heading in enumerate(table.header)]
    columns = _places(table, headings, names, "column")
    table = Table(table.name, table.field, table.header, [table.rows[k] for k in rows], table.marks)
    rest = [k for k, heading in enumerate(headings) if key(heading) in keys and k not in columns]
    values = np.array([table.numbers(k) for k in columns + rest]).T
    for i, j in np.argwhere(values[:, : len(names)] < 0):
        raise table.error(
            f"gives {names[j]} a negative effect on {names[i]}, {values[i, j]:g}. "
            "This model has no facilitation: put 0 there."
        )
    return values[:, : len(names)], values[:, len(names) :]


def _filled(strength: Array, others: Array, names: list[str], fill: str | float | None, table: Table) -> Array:
    missing, word = np.argwhere(np.isnan(strength)), str(fill).strip().lower()
    try:
        value = 0.0 if fill is None or word in FILLS else read_number(word, {"."})
    except ValueError:
        value = math.nan
    if not value >= 0:
        raise InputError("fill", f"is {shown(fill)}. Use {_HOW_TO_FILL}.")
    if fill is None and len(missing):
        pairs = [f"{names[j]} on {names[i]} (row {names[i]}, column {names[j]})" for i, j in missing[:3]]
        more = f" and {len(missing) - 3} more pairs" * (len(missing) > 3)
        raise table.error(
            f"has NA for the effect of {', '.join(pairs)}{more}. Leave a species out, or use {_HOW_TO_FILL}."
        )
    filled = strength.copy()
    for i, j in missing if word != "keep" else ():
        if word == "mean":
            known = np.r_[np.delete(strength[i], i), others[i]]
            if not (known >= 0).any():
                raise table.error(
                    f"has no known effect of another species on {names[i]} to average. Fill with a number."
                )
            value = float(known[known >= 0].mean())
        filled[i, j] = value
    return filled


def import_plants(
    rates: Any,
    alpha: Any,
    *,
    species: Sequence[str] | str | None = None,
    fill: str | float | None = None,
    seeds: float = 100,
) -> Model:
    """An annual-plant model from two tables, each a path or a data frame.

    `rates` has the columns species, lambda, g and s. `alpha` has a row for each species affected and a column for
    each competitor. A missing coefficient is refused unless `fill` is "mean", "zero", "keep" or a number.
    """
    table = read_table(rates, "rates", [*NAME_HEADINGS, *(h for headings, _ in RATES.values() for h in headings)])
    named = table.find(*NAME_HEADINGS)
    known = table.texts(
        named if named is not None else 0 if table.header[0] in ("", "index") else table.column("species")
    )
    if species is None and "" in known:
        raise table.error(f"line {table.rows[known.index('')][0]} has no species name. Add it, or remove the row.")
    wanted = known if species is None else species.split(",") if isinstance(species, str) else list(species)
    wanted = [name for name in wanted if name.strip()]
    if not 0 < len(wanted) <= MAX_SPECIES:
        raise InputError("species", f"names {len(wanted)} species. Name from 1 to {MAX_SPECIES}.")
    rows = _places(table, known, wanted, "row")
    if len(set(rows)) < len(rows):
        raise InputError("species", "names a species twice. Name each once.")
    names = [known[k] for k in rows]
    values = _rates(Table(table.name, table.field, table.header, [table.rows[k] for k in rows], table.marks), names)
    matrix = read_table(alpha, "alpha", known)
    given, others = _matrix(matrix, names, known)
    strength = _filled(given, others, names, fill, matrix)
    gaps = [f"{names[j]} on {names[i]}" for i, j in np.argwhere(np.isnan(given) & ~np.isnan(strength))]
    description = "Field estimates. In competition.strength, a row is the species affected and a column its competitor."
    model = Model(
        title=f"Annual plants: {', '.join(names) if len(names) <= 6 else f'{len(names)} species'}",
        description=description + f" Filled in ({fill}), not measured: the effect of {', '.join(gaps)}." * bool(gaps),
        life_cycle="annual-plant",
        parameters={"seeds": seeds},
        species=tuple(
            Species(name=name, initial=Initial(abundance="seeds"), **{rate: own[k] for rate, own in values.items()})
            for k, name in enumerate(names)
        ),
        competition=Competition(strength=[["NA" if math.isnan(v) else v for v in row] for row in strength.tolist()]),
        run=Run(time=10, replicates=1000),
    )
    resolve(model)
    return model
