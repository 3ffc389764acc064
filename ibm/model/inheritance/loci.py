"""Explicit diploid loci: their effects, their map and the founders' alleles."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ibm.model.binding import Binding
from ibm.model.community import Founders
from ibm.model.errors import InputError
from ibm.model.formula import Array
from ibm.model.inheritance.common import SEXUAL, Heredity, Kind, selfing_of, shared_out, split
from ibm.model.schema import MAX_LOCI, Inheritance, Species
from ibm.model.sex import Loci, Sex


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


def _bind(found: Heredity, given: Species, bind: Binding) -> Heredity:
    found, genetic = shared_out(found, given, bind, "effect")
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
        genetic = split(own, replace(inside, within=0))[0]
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
    selfing, among_fathers = selfing_of(own.selfing, inside)
    inbreeding = selfing / (2 - selfing)  # at its equilibrium
    founders = Founders(found.founders.abundance, loci.means(loci.frequencies), loci.covariance(loci.frequencies))
    segregation = (1 + inbreeding) * loci.genic(loci.frequencies) / 2
    return replace(found, founders=founders, sex=Sex(segregation, selfing, among_fathers, loci))


KIND = Kind(_bind, (*SEXUAL, "loci", "effect", "mutation_rate", "recombination", "map"), ("frequency", "linkage"))
