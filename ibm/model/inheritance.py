"""A population's founders, environmental noise and inheritance, from the keys that the user wrote."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ibm.model.binding import Binding
from ibm.model.community import Founders
from ibm.model.errors import InputError, shown
from ibm.model.formula import Array
from ibm.model.schema import MAX_LOCI, Inheritance, Initial, Species
from ibm.model.sex import Loci, Sex

_SEXUAL = ("heritability", "phenotypic_variance", "selfing")
_KEYS = {
    "clonal": ("mutation_variance",),
    "infinitesimal": (*_SEXUAL, "segregation_variance"),
    "loci": (*_SEXUAL, "loci", "effect", "mutation_rate", "recombination", "map"),
}


@dataclass(frozen=True)
class Heredity:
    founders: Founders
    environment: Array
    mutation: Array
    sex: Sex | None = None


def heredity(given: Species, bind: Binding) -> Heredity:
    own, initial, inside = given.inheritance, given.initial, bind.inside("inheritance")
    for key, value in own:
        if key != "kind" and value is not None and key not in _KEYS[own.kind]:
            raise InputError(
                inside.field(key), f"does not apply to kind = {own.kind!r}: {', '.join(_KEYS[own.kind])} do."
            )
    for key in ("frequency", "linkage") if own.kind != "loci" else ():
        if getattr(initial, key) is not None:
            raise InputError(bind.field(f"initial.{key}"), 'describes alleles. Set inheritance.kind = "loci".')
    found = Heredity(
        _founders(initial, bind.inside("initial")),
        bind.covariance("environmental_variance", given.environmental_variance),
        inside.covariance("mutation_variance", own.mutation_variance),
    )
    if own.kind == "clonal":
        return found
    genetic, other = None, "segregation_variance" if own.kind == "infinitesimal" else "effect"
    split = own.heritability is not None, own.phenotypic_variance is not None
    if split != (getattr(own, other) is None,) * 2:
        raise InputError(inside.place, f"give either heritability and phenotypic_variance, or {other}.")
    if all(split):
        if "environmental_variance" in given.model_fields_set:
            raise InputError(bind.field("environmental_variance"), "follows from the heritability. Remove it.")
        genetic, environment = _split(own, inside)
        found = replace(found, environment=environment)
    return (_infinitesimal if own.kind == "infinitesimal" else _with_loci)(found, given, bind, genetic)


def _founders(given: Initial, bind: Binding) -> Founders:
    abundance = bind.number(*bind.in_class("abundance", given.abundance, 0.0), 0)
    if given.values is None:
        if given.abundance is None:
            raise InputError(bind.field("abundance"), "is required. Add it, or give a table of measured founders.")
        if given.heritability is not None:
            raise InputError(bind.field("heritability"), "applies to measured founders only. Set variance instead.")
        return Founders(abundance, bind.vector("mean", given.mean), bind.covariance("variance", given.variance))
    if given.mean is not None or given.variance is not None or not given.values:
        raise InputError(bind.place, "give either mean and variance, or at least one measured value, but not both.")
    if len(bind.traits) > 1:
        raise InputError(bind.place, "measured founders have a single trait. Give mean and variance instead.")
    values = np.array(given.values)
    if np.abs(values).max() > 1e70:
        raise InputError(bind.field("values"), "holds a value beyond 1e70. Change the trait's units.")
    if given.heritability is not None:
        shrink = math.sqrt(bind.number("heritability", given.heritability, 0, 1))
        values = values.mean() + shrink * (values - values.mean())
    abundance = values.size if given.abundance is None else abundance
    return Founders(abundance, np.full(1, values.mean()), np.full((1, 1), values.var()), tuple(values.tolist()))


def _split(given: Inheritance, bind: Binding) -> tuple[Array, Array]:
    """The genetic and the environmental covariance."""
    total, shares = (
        bind.covariance("phenotypic_variance", given.phenotypic_variance),
        bind.vector("heritability", given.heritability),
    )
    if not np.all((shares >= 0) & (shares <= 1)):
        raise InputError(bind.field("heritability"), f"is {', '.join(f'{h:g}' for h in shares)}. Give 0 to 1.")
    if np.ptp(shares) and np.any(total != np.diag(np.diag(total))):
        raise InputError(
            bind.field("heritability"),
            "differs between correlated traits, which leaves their genetic correlation open. Give one heritability, "
            "or give segregation_variance and environmental_variance.",
        )
    return shares * total, (1 - shares) * total


def _selfing(given: Any, bind: Binding) -> tuple[float, bool]:
    word = given.strip().lower() if isinstance(given, str) else given
    if word in (None, "never", "random"):
        return 0.0, word == "random"
    try:
        return bind.number("selfing", given, 0, 1), False
    except InputError as error:
        raise InputError(error.field, f'is {shown(given)}. Give "never", "random", or a rate from 0 to 1.') from None


def _infinitesimal(found: Heredity, given: Species, bind: Binding, genetic: Array | None) -> Heredity:
    own, inside = given.inheritance, bind.inside("inheritance")
    segregation = (
        inside.covariance("segregation_variance", own.segregation_variance) if genetic is None else genetic / 2
    )
    selfing, among_fathers = _selfing(own.selfing, inside)
    if selfing:
        raise InputError(
            inside.field("selfing"),
            'as a rate causes inbreeding, which a fixed segregation variance ignores. Use "random", or explicit loci.',
        )
    founders = found.founders
    if given.initial.variance is None and not founders.values:
        founders = replace(founders, covariance=2 * segregation)
    return replace(found, founders=founders, sex=Sex(segregation, 0.0, among_fathers))


def _per_locus(
    bind: Binding, key: str, given: Any, count: int, low: float = -math.inf, high: float = math.inf
) -> Array:
    if not isinstance(given, tuple):
        return np.full(count, bind.number(key, given, low, high))
    if len(given) != count:
        raise InputError(bind.field(key), f"has {len(given)} values. Give one for all loci, or {count}.")
    return np.array([v if type(v) is float and low <= v <= high else bind.number(key, v, low, high) for v in given])


def _effects(given: Any, bind: Binding, frequencies: Array, genetic: Array | None) -> Array:
    traits, count = len(bind.traits), frequencies.size
    if genetic is None:
        rows = given if isinstance(given, tuple) and given and isinstance(given[0], tuple) else (given,)
        if len(rows) != traits:
            raise InputError(bind.field("effect"), f"needs a row of {count} effects for each of {traits} trait(s).")
        return np.array([_per_locus(bind, "effect", row, count, -1e70, 1e70) for row in rows])
    used = np.arange(count) % traits == np.arange(traits)[:, None]  # the loci are dealt out to the traits in turn
    spread = used @ (2 * frequencies * (1 - frequencies))
    if np.any(genetic != np.diag(np.diag(genetic))) or not spread.all():
        raise InputError(
            bind.field("phenotypic_variance"),
            "sets the effects only if traits are uncorrelated, and each has a locus that varies. Give effect instead.",
        )
    return used * np.sqrt(np.diag(genetic) / spread)[:, None]


def _genetic_map(given: Inheritance, bind: Binding, count: int) -> tuple[Array, np.ndarray]:
    """Recombination between neighbours, from a map by Haldane's function; and each locus's chromosome."""
    if given.map is None:
        rate = 0.5 if given.recombination is None else given.recombination
        between = _per_locus(bind, "recombination", rate, count - 1, 0, 0.5)
        return between, np.cumsum(np.r_[True, between == 0.5]) if np.any(between < 0.5) else np.ones(count, int)
    if given.recombination is not None:
        raise InputError(bind.field("map"), "and recombination both say how loci are linked. Keep one.")
    rows = given.map if isinstance(given.map, tuple) and all(isinstance(r, tuple) for r in given.map) else (given.map,)
    if not all(isinstance(row, tuple) and row for row in rows) or sum(map(len, rows)) != count:
        raise InputError(bind.field("map"), f"needs the positions of all {count} loci in cM, a list to a chromosome.")
    gaps = np.concatenate([np.r_[np.inf, np.diff(_per_locus(bind, "map", row, len(row)))] for row in rows])
    if np.any(gaps < 0):
        raise InputError(bind.field("map"), "has positions out of order. Sort them within each chromosome.")
    return -np.expm1(-gaps[1:] / 50) / 2, np.cumsum(np.isinf(gaps))


def _with_loci(found: Heredity, given: Species, bind: Binding, genetic: Array | None) -> Heredity:
    own, initial, inside, start = given.inheritance, given.initial, bind.inside("inheritance"), bind.inside("initial")
    if own.loci is None:
        raise InputError(inside.field("loci"), "is required. Give their number.")
    if initial.variance is not None or initial.values is not None:
        raise InputError(start.place, "the variance of founders with loci follows from their alleles. Set frequency.")
    count, first = inside.count("loci", own.loci, MAX_LOCI), replace(start, within=0)
    here, reference = (
        _per_locus(b, *b.in_class("frequency", initial.frequency, 0.5), count, 0, 1) for b in (start, first)
    )
    if genetic is not None and bind.within:  # all classes share the effects, which suit the first
        genetic = _split(own, replace(inside, within=0))[0]
    effects = _effects(own.effect, inside, reference, genetic)
    loci = Loci(
        effects,
        np.zeros(len(effects))
        if initial.mean is None
        else first.vector("mean", initial.mean) - effects @ (2 * reference - 1),
        *_genetic_map(own, inside, count),
        inside.number("mutation_rate", own.mutation_rate, 0, 0.5),
        here,
        start.number("linkage", initial.linkage, 0, 1),
    )
    if isinstance(initial.mean, dict):
        loci = replace(loci, frequencies=loci.frequencies_for(found.founders.mean))
        if not np.allclose(loci.means(loci.frequencies), found.founders.means, 0, 1e-6 * np.abs(effects).sum()):
            raise InputError(start.field("mean"), "differs between classes by more than the loci allow. Set frequency.")
    selfing, among_fathers = _selfing(own.selfing, inside)
    inbreeding = selfing / (2 - selfing)  # at its equilibrium
    founders = Founders(found.founders.abundance, loci.means(loci.frequencies), loci.covariance(loci.frequencies))
    segregation = (1 + inbreeding) * loci.genic(loci.frequencies) / 2
    return replace(found, founders=founders, sex=Sex(segregation, selfing, among_fathers, loci))
