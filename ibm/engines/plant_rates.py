"""The tables from which compiled code takes a plant's rates: programs for formulas, quantiles for distributions."""

import functools
import math
from typing import Any

import numpy as np

from ibm.model.community import Community
from ibm.model.distributions import SCORE_RANGE, Variation, correlation_root
from ibm.model.formula import Array
from ibm.numerics.bundle import Bundle
from ibm.numerics.jit import inline, kernel
from ibm.numerics.programs import RESULT, Assembler, evaluate, first_outside
from ibm.numerics.samplers import fill_normal
from ibm.numerics.streams import Stream

GERMINATION, SURVIVAL, FECUNDITY, SENSITIVITY = range(4)
RATE_NAMES = ("germination", "seed_survival", "fecundity", "sensitivity")
KNOTS_PER_SCORE = 512  # between knots a quantile is interpolated, which moves a mean by about 1e-6 of its SD

_DRAW = [("table", "i8"), ("table_end", "i8"), ("measured", "i8")]
_RATE = np.dtype([*_DRAW, ("program", "i8"), ("program_end", "i8"), ("fixed", "f8"), ("high", "f8")])
_PAIR = np.dtype([*_DRAW, ("source", "i8")])
_FLOATS = ("founders", "mean", "sd", "shape", "own_score", "shared_score")
_SPECIES = np.dtype([(name, "f8") for name in _FLOATS] + [("pooled", "i8"), ("pair", "i8"), ("pair_end", "i8")])


class Tables(Bundle):
    species: Any
    rates: Any  # by species and RATE_NAMES; `fixed` is NaN for a formula in z or t
    pairs: Any  # the strengths that individuals draw
    instructions: Any
    quantiles: Array
    strength: Array  # per germinant, and 0 for drawn strengths
    dispersal: Array  # by population and class: where new seeds land
    weight: float
    own: float  # 1 if a plant is to be left out of its own crowding


def has_trait_field(community: Community) -> bool:
    return community.trait_kernel and bool(community.each("environmental_variance").any())


def is_exchangeable(community: Community, index: int) -> bool:
    """Whether the seeds of all germinants of a species can be drawn as one sum."""
    plant = community.populations[index]
    by_trait = (
        plant.environmental_variance > 0 and "z" in plant.fecundity.formula.names | plant.sensitivity.formula.names
    )
    drawn = plant.sensitivity.variation is not None or any(i == index for i, _ in community.varying_strength)
    summable = plant.fecundity.variation is None or plant.fecundity.variation.is_gamma
    return summable and not (by_trait or drawn or has_trait_field(community))


@functools.lru_cache(maxsize=256)
def _quantiles(variation: Variation) -> Array:
    if variation.family == "measured":
        return np.array(variation.parameters)
    return variation.quantile(np.linspace(-SCORE_RANGE, SCORE_RANGE, round(2 * SCORE_RANGE * KNOTS_PER_SCORE) + 1))


def build_tables(community: Community, weight: float, pool: bool) -> tuple[Tables, Array]:
    """The tables, and registers for their programs."""
    count = len(community.populations)
    rates = [getattr(plant, name) for plant in community.populations for name in RATE_NAMES]
    programs = Assembler([rate.formula for rate in rates], community.variables)
    stored: dict[Variation, tuple[int, int, bool]] = {}

    def place(variation: Variation | None) -> tuple[int, int, bool]:
        if variation is not None and variation not in stored:
            first = max((end for _, end, _ in stored.values()), default=0)
            stored[variation] = first, first + _quantiles(variation).size, variation.family == "measured"
        return (0, 0, False) if variation is None else stored[variation]

    species = np.zeros(count, _SPECIES)
    abundance, means, _ = community.start()
    species["mean"] = means[:, 0]
    species["founders"], species["sd"] = abundance / weight, np.sqrt(community.each("environmental_variance"))
    species["pooled"] = [pool and is_exchangeable(community, i) for i in range(count)]
    rate_rows = []
    for k, (rate, span) in enumerate(zip(rates, programs.spans, strict=True)):
        i, kind = divmod(k, len(RATE_NAMES))
        # A seed that draws its chance of germinating, and then germinates or not, does so with the mean chance.
        variation = None if kind == GERMINATION else rate.variation
        if variation is not None and species["pooled"][i]:
            species["shape"][i], variation = variation.moments[0] ** 2 / variation.moments[1], None
        fixed = rate.formula.value if rate.formula.op == "number" else math.nan
        rate_rows.append((*place(variation), *span, fixed, rate.bounds[1]))

    strength = weight * community.strength
    if community.trait_kernel:
        strength = strength * np.exp(
            -((species["mean"][:, None] - species["mean"]) ** 2) / 2 / community.kernel_variance()
        )
    drawn = sorted(community.varying_strength)
    for pair in drawn:
        strength[pair] = 0
    pairs = np.array([(*place(community.varying_strength[pair]), pair[1]) for pair in drawn], _PAIR)
    per_species = np.bincount([i for i, _ in drawn], minlength=count)
    species["pair_end"] = np.cumsum(per_species)
    species["pair"] = species["pair_end"] - per_species
    species["own_score"], species["shared_score"] = np.array(
        [correlation_root(int(n), community.correlation) for n in per_species]
    ).T

    tables = Tables(
        species=species,
        rates=np.array(rate_rows, _RATE).reshape(count, -1),
        pairs=pairs,
        instructions=programs.instructions,
        quantiles=np.concatenate([np.zeros(0), *map(_quantiles, stored)]),
        strength=np.ascontiguousarray(strength),
        dispersal=community.dispersal(),
        weight=weight,
        own=float(not community.include_self),
    )
    return tables, programs.registers()


@inline
def _quantile(table: Array, score: float) -> float:
    position = (score + SCORE_RANGE) * KNOTS_PER_SCORE
    if not abs(score) < SCORE_RANGE - 1e-9:
        return table[0] if score < 0 else table[table.size - 1]
    knot = np.uint32(position)
    return table[knot] + (position - knot) * (table[knot + np.uint32(1)] - table[knot])


@kernel
def look_up(table: Array, measured: int, scores: Array) -> None:
    """Replace normal scores by the values of a distribution."""
    if measured:
        for i in range(scores.size):
            scores[i] = table[min(int(math.erfc(-scores[i] / math.sqrt(2)) / 2 * table.size), table.size - 1)]
        return
    for i in range(scores.size):
        scores[i] = _quantile(table, scores[i])


@kernel
def fill_rates(stream: Stream, tables: Tables, s: int, kind: int, registers: Array, out: Array, t: float) -> int:
    """One rate of the plants whose traits are in the registers. Returns the first that is out of range, or -1."""
    rate = tables.rates[s, kind]
    if rate.table_end > rate.table:
        fill_normal(stream, out, 0.0, 1.0)
        look_up(tables.quantiles[rate.table : rate.table_end], rate.measured, out)
    elif not math.isnan(rate.fixed):
        fill_normal(stream, out, rate.fixed, 0.0)
    else:
        evaluate(tables.instructions, rate.program, rate.program_end, registers, out.size, t)
        for i in range(out.size):
            out[i] = registers[RESULT, i]
        return first_outside(out, 0.0, rate.high)
    return -1
