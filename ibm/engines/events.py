"""The kinds of event in continuous time, as a table of channels, and upper bounds on their rates.

A bound comes from interval arithmetic over the range of the population's traits, a window of time, and a window of
each resource's level. It is worked out again when any of them is left.
"""

import math
from typing import Any

import numpy as np

from ibm.engines.populations import roots
from ibm.model.community import Community, Rate
from ibm.model.formula import Array
from ibm.numerics.bundle import Bundle
from ibm.numerics.intervals import enclose
from ibm.numerics.jit import inline, kernel
from ibm.numerics.programs import RESULT, Assembler, evaluate
from ibm.numerics.samplers import add_correlated
from ibm.numerics.streams import Stream

BIRTH, DEATH, MOVE, UPTAKE, CROWDING, ARRIVAL, SUPPLY = range(7)  # the last two do not happen to an individual
_KINDS = {"birth": BIRTH, "death": DEATH, "move": MOVE, "uptake": UPTAKE}
NOISE_REACH = 7.0  # SDs, at which environmental noise is cut off; 3 draws in 1e12 go further
MAX_HALVINGS = 12  # of a range of traits, in search of a finite bound
_RATE = np.dtype([("program", "i8"), ("program_end", "i8"), ("fixed", "f8"), ("low", "f8"), ("high", "f8")])
_CHANNEL = np.dtype([(name, "i8") for name in ("kind", "source", "target")] + [("bound", "f8"), ("weight", "f8")])


class Channels(Bundle):
    table: Any
    rates: Any  # one for each channel, and then each population's establishment; `fixed` is NaN for a formula
    instructions: Any
    registers: Array  # variable k is in row -k
    ranges: Array
    boxes: Array  # by population and trait: the lowest and highest value
    environment: Array  # roots of covariances
    margins: Array  # by population and trait: how far a phenotype can lie from its breeding value
    expressed: Array  # by trait: two phenotypes
    windows: Array  # by resource: the lowest and highest level
    slack: float  # multiplies every bound, against rounding


def build_channels(community: Community, slack: float) -> tuple[Channels, list[Rate]]:
    rows = [(_KINDS[each.kind], each.source, each.target, each.rate) for each in community.processes]
    rows += [
        (CROWDING, g, g, own.sensitivity) for g, own in enumerate(community.populations) if community.strength[g].any()
    ]
    rows += [(ARRIVAL, g, g, own.immigration) for g, own in enumerate(community.populations) if own.immigration]
    rows += [(SUPPLY, 0, k, resource.rate) for k, resource in enumerate(community.resources)]
    rates = [row[3] for row in rows] + [own.establishment for own in community.populations]
    programs = Assembler([rate.formula for rate in rates], community.variables)
    fixed = [rate.formula.value if rate.formula.op == "number" else math.nan for rate in rates]
    registers, places = programs.registers(1), community.carried - len(community.traits)
    margins = NOISE_REACH * np.sqrt(np.diagonal(community.each("environment"), axis1=1, axis2=2))
    channels = Channels(
        table=np.array([(*row[:3], 0, 0) for row in rows], _CHANNEL),
        rates=np.array([(*span, v, *r.bounds) for span, v, r in zip(programs.spans, fixed, rates, strict=True)], _RATE),
        instructions=programs.instructions,
        registers=registers,
        ranges=np.zeros((len(registers), 2)),
        boxes=np.zeros((len(community.populations), community.carried, 2)),
        environment=roots(community.each("environment")),
        margins=np.ascontiguousarray(np.pad(margins, ((0, 0), (0, places)))),
        expressed=np.zeros((community.carried, 2)),
        windows=np.zeros((len(community.resources), 2)),
        slack=slack,
    )
    return channels, rates


@inline
def express_in(stream: Stream, channels: Channels, g: int, traits: Array, individual: int, column: int) -> None:
    """Put a fresh phenotype of an individual in a column of `expressed`."""
    expressed, margins, noisy = channels.expressed, channels.margins[g], False
    for d in range(len(traits)):
        expressed[d, column] = traits[d, individual]
    for d in range(margins.size):
        noisy |= margins[d] > 0
    if noisy:
        add_correlated(stream, expressed, column, column + 1, channels.environment[g])
        for d in range(margins.size):
            value = traits[d, individual]
            expressed[d, column] = min(max(expressed[d, column], value - margins[d]), value + margins[d])


@kernel
def rate_at(stream: Stream, channels: Channels, index: int, g: int, traits: Array, individual: int, t: float) -> float:
    """A rate of one individual of population g. Whoever changes a resource keeps its register up to date."""
    rate = channels.rates[index]
    if not math.isnan(rate.fixed):
        return rate.fixed
    express_in(stream, channels, g, traits, individual, 0)
    for d in range(len(traits)):
        channels.registers[-d, 0] = channels.expressed[d, 0]
    evaluate(channels.instructions, rate.program, rate.program_end, channels.registers, 1, t)
    return channels.registers[RESULT, 0]


@inline
def is_valid(channels: Channels, index: int, value: float) -> bool:
    return channels.rates[index].low <= value <= channels.rates[index].high


@kernel
def _highest(channels: Channels, c: int, halvings: int, start: float, end: float) -> float:
    """Over the pieces into which so many halvings, taking the traits in turn, cut the population's box."""
    channel, rate, ranges, highest = channels.table[c], channels.rates[c], channels.ranges, 0.0
    box, traits = channels.boxes[channel.source], channels.boxes.shape[1]
    for piece in range(1 << halvings):
        for d in range(traits):
            margin = channels.margins[channel.source, d]
            ranges[-d, 0], ranges[-d, 1] = box[d, 0] - margin, box[d, 1] + margin
        for cut in range(halvings):
            d = cut % traits
            ranges[-d, (piece >> cut) & 1] = (ranges[-d, 0] + ranges[-d, 1]) / 2
        low, high = enclose(channels.instructions, rate.program, rate.program_end, ranges, start, end)
        highest = max(highest, high, -low if channel.kind == SUPPLY else 0.0)
        if highest == math.inf:
            break
    return highest


@kernel
def bound(channels: Channels, c: int, start: float, end: float) -> float:
    """Infinite if none is found."""
    if not math.isnan(channels.rates[c].fixed):
        return abs(channels.rates[c].fixed) * channels.slack
    for k in range(len(channels.windows)):
        row = -channels.boxes.shape[1] - k
        channels.ranges[row, 0], channels.ranges[row, 1] = channels.windows[k, 0], channels.windows[k, 1]
    halvings, highest = 0, math.inf
    while highest == math.inf and halvings <= MAX_HALVINGS:
        highest = _highest(channels, c, halvings, start, end)
        halvings += 2
    return highest * channels.slack
