"""The habitat, founders' places and dispersal, from the keys that the user wrote."""

from dataclasses import replace
from typing import Any

import numpy as np

from ibm.model import schema
from ibm.model.binding import Binding
from ibm.model.community import LARGEST, NON_NEGATIVE
from ibm.model.errors import InputError, shown, suggestion
from ibm.model.formula import Array, Node, number
from ibm.model.space import Axis, Habitat, Movement, Placing, Raster

EDGES = ("reflecting", "periodic", "absorbing")
USUAL_CELLS = {1: 100, 2: 40}
MAX_CELLS = 100_000  # along an axis
MAX_RADIUS = 10  # lengths of the axis


def _by_axis(given: Any, names: tuple[str, ...], field: str) -> list[Any]:
    """One value for all axes, a list of them, or a table by axis."""
    if isinstance(given, dict):
        given = {name.strip().lower(): value for name, value in given.items()}
        if given.keys() != set(names):
            raise InputError(field, f"needs a value for {' and '.join(names)}, and for nothing else.")
        return [given[name] for name in names]
    if isinstance(given, tuple) and len(given) != len(names):
        raise InputError(field, f"has {len(given)} values. Give one, or one for each of {', '.join(names)}.")
    return list(given) if isinstance(given, tuple) else [given] * len(names)


def _axis(given: schema.Space, bind: Binding, k: int, names: tuple[str, ...]) -> Axis:
    name, own = names[k], {}
    for key in ("edges", "radius", "mating_radius", "cells"):
        own[key] = _by_axis(getattr(given, key), names, bind.field(key))[k]
    ends = getattr(given, name)
    if not isinstance(ends, tuple) or len(ends) != 2:
        raise InputError(bind.field(name), f"needs the two ends, such as {name} = [-50, 50].")
    low, high = (bind.number(name, end, -1e50, 1e50) for end in ends)
    if not high - low > 1e-9 * max(abs(low), abs(high), 1e-40):
        raise InputError(bind.field(name), f"runs from {low:g} to {high:g}. Give the lower end first, and some length.")
    if (edge := str(own["edges"]).strip().lower()) not in EDGES:
        raise InputError(bind.field("edges"), f"is {shown(own['edges'])}. {suggestion(edge, EDGES)}")
    radius = bind.number("radius", bind.positive("radius", own["radius"]), 0, MAX_RADIUS * (high - low))
    mating = min(radius, (high - low) / 2) if own["mating_radius"] is None else own["mating_radius"]
    mating = bind.number("mating_radius", bind.positive("mating_radius", mating), 0, (high - low) / 2)
    cells = USUAL_CELLS[len(names)] if own["cells"] is None else bind.count("cells", own["cells"], MAX_CELLS)
    return Axis(name, low, high, edge, radius, mating, cells)


def _raster(given: schema.Raster, axes: tuple[Axis, ...], field: str) -> Raster:
    values = np.array(given.values, float)
    if len(axes) == 1 and values.ndim == 2 and 1 in values.shape:
        values = values.ravel()
    if values.ndim != len(axes) or (given.y is not None and len(axes) == 1):
        wanted = "one list of values" if len(axes) == 1 else "rows of values, or a table with x and y"
        raise InputError(field, f"does not have the axes of the habitat. Give {wanted}.")
    values = np.ascontiguousarray(values[:, None] if len(axes) == 1 else values[::-1].T)
    low, spacing = [0.0, 0.0], [1.0, 1.0]
    for k, axis in enumerate(axes):
        count, centres = values.shape[k], getattr(given, axis.name)
        low[k], spacing[k] = axis.low, axis.length / count
        if centres is not None and count > 1:
            spacing[k] = (centres[1] - centres[0]) / (count - 1)
            low[k] = centres[0] - spacing[k] / 2
            if centres[0] - spacing[k] > axis.low or centres[1] + spacing[k] < axis.high or spacing[k] <= 0:
                raise InputError(
                    field,
                    f"has {axis.name} from {centres[0]:g} to {centres[1]:g}, and the habitat from {axis.low:g} to "
                    f"{axis.high:g}. Extend the raster, or shrink the habitat.",
                )
    return Raster(values, (low[0], low[1]), (spacing[0], spacing[1]))


def habitat(model: schema.Model) -> Habitat | None:
    if (given := model.space) is None:
        return None
    for key in ("classes", "resources"):
        if getattr(model, key):
            raise InputError(key, "cannot be combined with [space]. Describe the habitat by formulas in x and y.")
    if len(model.traits) > 1 and model.competition.kernel != "uniform":
        raise InputError("competition.kernel", "spans one trait in continuous space. Use one, or uniform competition.")
    bind, names = Binding(model.parameters, "space"), ("x", "y")[: 1 + (given.y is not None)]
    axes = tuple(_axis(given, bind, k, names) for k in range(len(names)))
    rasters = tuple(_raster(own, axes, f"space.rasters.{name}") for name, own in given.rasters.items())
    spacing, step = (
        None if (v := getattr(given, key)) is None else bind.positive(key, v) for key in ("spacing", "step")
    )
    return Habitat(axes, rasters, spacing, step)


def _checked(space: Habitat, bind: Binding, key: str, given: Any, low: float = 0.0) -> tuple[Node, Array]:
    """A formula of place, and its values on the fine cells."""
    if isinstance(given, schema.Distribution):
        raise InputError(bind.field(key), "cannot be a distribution. Give a number or a formula.")
    formula = bind.rate(key, given, (low, LARGEST) if low else NON_NEGATIVE, "P").formula
    if not formula.names:
        return formula, np.array(formula.value)
    values = space.on_cells(formula, space.fine_cells)
    for cell in np.argwhere(~((values >= low) & (values < 1e100)))[:1]:
        centres = (a.centres(n)[k] for a, n, k in zip(space.axes, space.fine_cells, cell, strict=True))
        place = ", ".join(f"{axis.name} = {value:.4g}" for axis, value in zip(space.axes, centres, strict=True))
        wanted = "finite" if low else "finite and 0 or more"
        raise InputError(bind.field(key), f"is {values[tuple(cell)]:g} at {place}. Keep it {wanted} everywhere.")
    return formula, values


def placed(given: schema.Species, space: Habitat | None, bind: Binding) -> tuple[schema.Species, Placing | None]:
    """The species with its founders' totals in place of formulas of place, and those formulas."""
    initial, bind = given.initial, bind.inside("initial")
    if space is None:
        if initial.density is not None:
            raise InputError(bind.field("density"), "needs a [space] table. Add one, or give abundance.")
        return given, None
    density, shares = _checked(space, bind, "density", 1.0 if initial.density is None else initial.density)
    changes: dict[str, float] = {}
    if initial.density is not None and initial.abundance is None:
        changes["abundance"] = float(shares.mean()) * space.area
    if not shares.any():
        if initial.abundance is not None and bind.number("abundance", initial.abundance, 0):
            raise InputError(bind.field("density"), "is 0 everywhere. Widen the founders' place, or move it inside.")
        density, shares = number(1), np.array(1.0)
    formulas: dict[str, Node] = {}
    for key, low in (("mean", -1e100), ("variance", 0.0)):
        text = getattr(initial, key)
        if isinstance(text, str) and (found := _checked(space, bind, key, text, low))[0].names:
            if len(bind.traits) > 1 or given.inheritance.kind == "loci":
                raise InputError(bind.field(key), "can vary in space for one trait without loci. Give a number.")
            formulas[key], changes[key] = found[0], float((found[1] * shares).mean() / shares.mean())
    return given.model_copy(update={"initial": initial.model_copy(update=changes)}), Placing(density, **formulas)


def movement(given: schema.Species, space: Habitat | None, bind: Binding) -> Movement | None:
    own, bind = given.dispersal, bind.inside("dispersal")
    if space is None:
        if own is not None:
            raise InputError(bind.place, "needs a [space] table. Add one, or move between classes with transitions.")
        return None
    if given.immigration is not None:
        raise InputError(bind.place.replace(".dispersal", ".immigration"), "has no place to arrive at. Remove it.")
    if own is None:
        return Movement((number(0),) * len(space.axes), True)
    if (own.diffusion is None) == (own.variance is None) or (own.diffusion is not None and own.kernel != "gaussian"):
        raise InputError(bind.place, "give either diffusion, or the variance of a kernel.")
    key, names = "diffusion" if own.variance is None else "variance", tuple(axis.name for axis in space.axes)
    formulas = [_checked(space, bind, key, each)[0] for each in _by_axis(getattr(own, key), names, bind.field(key))]
    found = Movement(tuple(formulas), own.variance is None, own.kernel == "laplace")
    doubled = tuple(Node("*", (number(2), formula)).bind({}) for formula in formulas)
    return replace(found, variances=doubled) if found.diffuses else found
