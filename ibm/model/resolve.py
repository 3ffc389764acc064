"""Checks a model as a whole and binds its parameters."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ibm.model.binding import Binding
from ibm.model.community import GROWTH_RANGE, NON_NEGATIVE, PROBABILITY, Community, Founders, Population, Rate
from ibm.model.distributions import Variation
from ibm.model.errors import InputError, shown
from ibm.model.formula import Array
from ibm.model.schema import MAX_SPECIES, Distribution, Initial, Model, Species, WithinBetween

_OWN_KEYS = {
    "generations": ("growth", "resource", "offspring_variance"),
    "annual-plant": ("fecundity", "germination", "seed_survival"),
}
_ONLY_PLANTS = "only annual plants draw their rates. Give a number or formula, and use environmental_variance."


def resolve(model: Model) -> Community:
    members = _members(model)
    species = tuple(_population(model, given, name, bind) for given, name, bind in members)
    strength, varying = _strengths(model, len(species))
    if model.life_cycle == "generations":
        if varying:
            raise InputError("competition.strength", _ONLY_PLANTS)
        strength *= np.array([_constant_sensitivity(given, bind) for given, _, bind in members])[:, None]
    if varying and model.competition.kernel != "uniform":
        raise InputError(
            "competition.kernel",
            "a trait kernel and drawn strengths both say how interaction coefficients vary. Keep one of them; "
            "sensitivity can vary beside either.",
        )
    if model.competition.kernel == "overlap":
        strength *= _peak_overlap(members, species)
    correlation, varying = _correlation(model, varying)
    return Community(
        model.life_cycle,
        species,
        strength,
        trait_kernel=model.competition.kernel != "uniform",
        include_self=model.competition.include_self,
        varying_strength=varying,
        correlation=correlation,
    )


def _members(model: Model) -> list[tuple[Species, str, Binding]]:
    """Every species, with copies written out."""
    if not model.species:
        raise InputError("species", "is empty. Add a [[species]] table.")
    members = []
    for given in model.species:
        bind = Binding(model.parameters, f"species[{given.name}]")
        if given.copies is None:
            members.append((given, given.name, bind))
        else:
            for i in range(1, bind.count("copies", given.copies, MAX_SPECIES) + 1):
                members.append((given, f"{given.name}{i}", replace(bind, values=model.parameters | {"i": i})))
        if len(members) > MAX_SPECIES:
            raise InputError("species", f"there are more than {MAX_SPECIES}, the most supported. Use fewer.")
    seen = set()
    for _, name, _ in members:
        if name.casefold() in seen:
            raise InputError("species.name", f"{shown(name)} is used twice. Give each species its own name.")
        seen.add(name.casefold())
    return members


def _population(model: Model, given: Species, name: str, bind: Binding) -> Population:
    for life_cycle, keys in _OWN_KEYS.items():
        for key in keys:
            if life_cycle != model.life_cycle and getattr(given, key) is not None:
                own = ", ".join(_OWN_KEYS[model.life_cycle])
                raise InputError(bind.field(key), f"belongs to the {life_cycle} life cycle. Here, use {own}.")
    population = Population(
        name,
        _founders(given.initial, bind.inside("initial")),
        bind.number("environmental_variance", given.environmental_variance, 0),
        bind.number("inheritance.mutation_variance", given.inheritance.mutation_variance, 0),
        _niche_width(model, given, bind),
    )
    if model.life_cycle == "annual-plant":
        return _plant(population, given, bind)
    variance = given.offspring_variance
    return replace(
        population,
        growth=_growth(given, bind),
        offspring_variance=None if variance is None else bind.positive("offspring_variance", variance),
    )


def _founders(given: Initial, bind: Binding) -> Founders:
    if given.values is None:
        if given.abundance is None:
            raise InputError(bind.field("abundance"), "is required. Add it, or give a table of measured founders.")
        if given.heritability is not None:
            raise InputError(bind.field("heritability"), "applies to measured founders only. Set variance instead.")
        abundance = bind.number("abundance", given.abundance, 0)
        return Founders(abundance, bind.number("mean", given.mean), bind.number("variance", given.variance, 0))
    if given.mean is not None or given.variance is not None or not given.values:
        raise InputError(bind.place, "give either mean and variance, or at least one measured value, but not both.")
    values = np.array(given.values)
    if np.abs(values).max() > 1e70:
        raise InputError(bind.field("values"), "holds a value beyond 1e70. Change the trait's units.")
    if given.heritability is not None:
        shrink = math.sqrt(bind.number("heritability", given.heritability, 0, 1))
        values = values.mean() + shrink * (values - values.mean())
    abundance = values.size if given.abundance is None else bind.number("abundance", given.abundance, 0)
    return Founders(abundance, float(values.mean()), float(values.var()), tuple(values.tolist()))


def _growth(given: Species, bind: Binding) -> Rate:
    if given.growth is not None and given.resource is None:
        return bind.rate("growth", given.growth, GROWTH_RANGE)
    if given.growth is not None or given.resource is None:
        raise InputError(bind.field("growth"), "give either a growth formula or a resource curve, and only one.")
    if given.niche is None:
        raise InputError(bind.field("niche"), "is required with a resource curve. Add niche = { width = ... }.")
    # The log of what a resource-use curve gathers (Week et al. 2020, eqs. 49, 52a and 52b).
    selection = bind.number("resource.selection", given.resource.selection, 0)
    widening = 1 + selection * bind.positive("niche.width", given.niche.width)
    gathered = bind.positive("resource.quality", given.resource.quality) * bind.positive("niche.use", given.niche.use)
    values = {
        "R": math.log(gathered / math.sqrt(widening)),
        "a": selection / widening,
        "theta": bind.number("resource.optimum", given.resource.optimum),
    }
    return replace(bind, values=values).rate("resource", "R - a/2 * (z - theta)**2", GROWTH_RANGE)


def _plant(population: Population, given: Species, bind: Binding) -> Population:
    if given.fecundity is None:
        raise InputError(bind.field("fecundity"), "is required. Give the seeds per plant without competitors.")
    if population.founders.variance > 0 or population.mutation_variance > 0:
        raise InputError(
            bind.field("initial" if population.founders.variance > 0 else "inheritance"),
            "annual plants carry no heritable variation. Use environmental_variance for variation among them.",
        )
    return replace(
        population,
        germination=bind.rate("germination", 1.0 if given.germination is None else given.germination, PROBABILITY, "t"),
        seed_survival=bind.rate(
            "seed_survival", 0.0 if given.seed_survival is None else given.seed_survival, PROBABILITY, "t"
        ),
        fecundity=bind.rate("fecundity", given.fecundity, NON_NEGATIVE),
        sensitivity=bind.rate("sensitivity", given.sensitivity, NON_NEGATIVE),
    )


def _constant_sensitivity(given: Species, bind: Binding) -> float:
    if isinstance(given.sensitivity, Distribution):
        raise InputError(bind.field("sensitivity"), _ONLY_PLANTS)
    return bind.number("sensitivity", given.sensitivity, 0)


def _niche_width(model: Model, given: Species, bind: Binding) -> float:
    kernel, variance = model.competition.kernel, model.competition.variance
    if kernel == "uniform":
        if variance is not None or (given.niche is not None and given.resource is None):
            field = "competition.variance" if variance is not None else bind.field("niche")
            raise InputError(
                field, 'has no effect on uniform competition. Set kernel = "gaussian" under [competition].'
            )
        return 0.0
    if given.niche is not None:
        if kernel == "gaussian" and given.resource is None and "use" in given.niche.model_fields_set:
            raise InputError(bind.field("niche.use"), 'has no effect on this kernel. Set kernel = "overlap".')
        return bind.positive("niche.width", given.niche.width)
    if variance is None or kernel == "overlap":
        other = ", or set competition.variance" if kernel == "gaussian" else ""
        raise InputError(
            bind.field("niche"), f"is required by the {kernel} kernel. Add niche = {{ width = ... }}{other}."
        )
    return Binding(model.parameters, "competition").positive("variance", variance) / 2


def _peak_overlap(members: list[tuple[Species, str, Binding]], species: tuple[Population, ...]) -> Array:
    """The overlap of two resource-use curves with the same centre (Week et al. 2020, eq. 50)."""
    use = np.array([bind.positive("niche.use", given.niche.use) for given, _, bind in members if given.niche])
    widths = np.array([population.niche_width for population in species])
    return np.outer(use, use) / np.sqrt(2 * math.pi * (widths[:, None] + widths))


def _strengths(model: Model, count: int) -> tuple[Array, dict[tuple[int, int], Variation]]:
    bind, given = Binding(model.parameters, "competition"), model.competition.strength
    strength, varying = np.full((count, count), math.nan), {}
    bounds = NON_NEGATIVE if model.life_cycle == "annual-plant" else (-1e150, 1e150)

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
    most = max(np.bincount([i for i, _ in varying], minlength=1))
    correlation = Binding(model.parameters, "competition").number("correlation", given, -1 / max(most - 1, 1), 1)
    return correlation, {
        pair: replace(v, parameters=tuple(sorted(v.parameters))) if v.family == "measured" else v
        for pair, v in varying.items()
    }
