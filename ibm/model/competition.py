"""The strength of competition between every two populations."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ibm.model.binding import Binding
from ibm.model.community import NON_NEGATIVE, Population
from ibm.model.distributions import Variation
from ibm.model.errors import InputError
from ibm.model.formula import Array
from ibm.model.kernels import check_taken, kernel_of
from ibm.model.schema import Distribution, Model, Species, WithinBetween

_ONLY_PLANTS = "only annual plants draw their rates. Give a number or formula, and use environmental_variance."


def strengths(
    model: Model, names: Binding, members: Sequence[tuple[Species, Binding]], populations: Sequence[Population]
) -> tuple[Array, dict[tuple[int, int], Variation], float]:
    """The mean strengths, those that individuals draw, and the correlation of their draws."""
    classes = len(names.classes)
    between_species, drawn = _between_species(model, len(populations) // classes)
    between_classes = _between_classes(model, names)
    if drawn and model.life_cycle != "annual-plant":
        raise InputError("competition.strength", _ONLY_PLANTS)
    if drawn and model.competition.kernel != "uniform":
        raise InputError(
            "competition.kernel",
            "a trait kernel and drawn strengths both say how interaction coefficients vary. Keep one of them; "
            "sensitivity can vary beside either.",
        )
    if drawn and not np.array_equal(between_classes, np.eye(classes)):
        raise InputError("competition.classes", "drawn strengths act within a patch. Leave this key out.")
    strength = np.kron(between_species, between_classes).astype(float)
    if model.life_cycle != "annual-plant":
        varying_in_space = (bool(own.sensitivity.formula.names) for own in populations)
        factors = [
            1 if apart else _constant_sensitivity(*each) for each, apart in zip(members, varying_in_space, strict=True)
        ]
        strength *= np.array(factors)[:, None]
    kernel, widths = kernel_of(model.competition), np.array([population.widths for population in populations])
    use = [bind.positive("niche.use", own.niche.use) if own.niche else 1.0 for own, bind in members]
    strength *= kernel.height(widths, np.array(use), asymmetry(model, populations))
    correlation, drawn = _correlation(model, drawn)
    varying = {(i * classes + k, j * classes + k): v for (i, j), v in drawn.items() for k in range(classes)}
    return strength, dict(sorted(varying.items())), correlation


def asymmetry(model: Model, populations: Sequence[Population]) -> float:
    given = model.competition
    if given.asymmetry is not None:
        check_taken(given, "asymmetry", "competition.asymmetry")
    most = 5 / math.sqrt(2 * max(own.niche_width for own in populations) + 1e-300)  # SDs of the kernel
    return Binding(model.parameters, "competition").number("asymmetry", given.asymmetry, -most, most)


def _constant_sensitivity(given: Species, bind: Binding) -> float:
    key, own = bind.in_class("sensitivity", given.sensitivity, 1.0)
    if isinstance(own, Distribution):
        raise InputError(bind.field(key), _ONLY_PLANTS)
    return bind.number(key, own, 0)


def _between_classes(model: Model, names: Binding) -> Array:
    given, count = model.competition.classes, len(names.classes)
    if isinstance(given, str) and given.strip().lower() in ("apart", "together"):
        return np.eye(count) if given.strip().lower() == "apart" else np.ones((count, count))
    if not (isinstance(given, tuple) and [isinstance(row, tuple) and len(row) for row in given] == [count] * count):
        raise InputError("competition.classes", f'needs "apart", "together", or {count} rows of {count} weights.')
    bind = Binding(model.parameters, "competition")
    return np.array([[bind.number("classes", value, 0) for value in row] for row in given])


def _between_species(model: Model, count: int) -> tuple[Array, dict[tuple[int, int], Variation]]:
    bind, given = Binding(model.parameters, "competition"), model.competition.strength
    strength, varying = np.full((count, count), math.nan), {}
    bounds = (-1e150, 1e150) if model.life_cycle == "generations" else NON_NEGATIVE

    def put(key: str, entry: Any, where: Any) -> None:
        rate = bind.rate(key, entry, NON_NEGATIVE if isinstance(entry, Distribution) else bounds, of="")
        strength[where] = rate.formula.value
        if rate.variation is not None:
            varying.update({(int(i), int(j)): rate.variation for i, j in np.broadcast(*where)})

    if isinstance(given, WithinBetween):
        put("strength.intra", given.intra, np.diag_indices(count))
        put("strength.inter", given.inter, np.nonzero(~np.eye(count, dtype=bool)))
    elif isinstance(given, tuple):
        if len(given) != count or any(len(row) != count for row in given):
            raise InputError("competition.strength", f"needs {count} rows of {count} values, one for each species.")
        for i, j in np.ndindex(count, count):
            if given[i][j] != "NA":
                put(f"strength[{i + 1}][{j + 1}]", given[i][j], (i, j))
    else:
        put("strength", given, np.nonzero(np.ones((count, count))))
    return strength, dict(sorted(varying.items()))


def _correlation(
    model: Model, varying: dict[tuple[int, int], Variation]
) -> tuple[float, dict[tuple[int, int], Variation]]:
    """The correlation of normal scores, and the distributions with measured values in the order that goes with it."""
    given = model.competition.correlation
    if given == "rows":  # one shared score picks the same row of every column
        sizes = {(i, len(v.parameters) if v.family == "measured" else 0) for (i, _), v in varying.items()}
        if any(size == 0 for _, size in sizes) or len(sizes) > len({i for i, _ in sizes}):
            raise InputError(
                "competition.correlation", "'rows' needs measured strengths, as many of each. Give a number."
            )
        return 1.0, varying
    most = int(np.bincount([i for i, _ in varying], minlength=1).max())
    correlation = Binding(model.parameters, "competition").number("correlation", given, -1 / max(most - 1, 1), 1)
    return correlation, {
        pair: replace(v, parameters=tuple(sorted(v.parameters))) if v.family == "measured" else v
        for pair, v in varying.items()
    }
