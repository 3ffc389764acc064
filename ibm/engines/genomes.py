"""Sex in compiled code, for every life cycle: genomes, meiosis, mutation, and what is recorded of them.

A genome is a row of words: one haplotype, and then the other, with a bit for each locus that holds a plus allele.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ibm.engines.protocol import Cursor, Output
from ibm.model.community import Community
from ibm.model.formula import Array
from ibm.numerics import BLOCK
from ibm.numerics.bits import Words, add_ones, blend, counters, ones_in
from ibm.numerics.bundle import Bundle
from ibm.numerics.jit import inline, kernel
from ibm.numerics.memory import AHEAD, flat, prefetch, scratch
from ibm.numerics.samplers import first_above
from ibm.numerics.streams import Stream, U, fill_bits, next_bits, uniform

Parents = NDArray[np.uint32]
_WHOLES = ("sexual", "among_fathers", "loci", "words", "species", "free", "alike")
_KIND = np.dtype([(name, "i8") for name in _WHOLES] + [(name, "f8") for name in ("selfing", "mutation", "linkage")])


class Genetics(Bundle):
    kinds: Any  # by population; `mutation` is the hazard of an allele
    lowest: Array  # by species and trait: the value without any plus allele
    effects: Array  # by species, trait and locus
    sums: Array  # by species, trait, byte of a haplotype and its value: the sum of effects, where they differ
    hazards: Array  # by species: of a crossover, summed up to each locus
    frequencies: Array  # by origin (founders, and then immigrants) and locus
    digits: Words  # by origin, word and binary place from the units down: the same, a bit to a locus
    counts: Array  # working memory, by haplotype and locus
    spare: Words


def words_in(community: Community) -> int:
    """Of a genome. A haplotype has an even number."""
    return 4 * math.ceil(community.most_loci / 128)


def new_genetics(community: Community, rescale: int) -> Genetics:
    count, classes, traits = len(community.populations), len(community.classes), len(community.traits)
    places, kinds = 32 * words_in(community), np.zeros(count, _KIND)
    lowest, effects = np.zeros((count // classes, traits)), np.zeros((count // classes, traits, places))
    hazards, frequencies = np.zeros((count // classes, places)), np.zeros((2 * count, places))
    for g, own in enumerate(community.populations):
        kind, s = kinds[g], g // classes
        if own.sex:
            kind["sexual"], kind["among_fathers"], kind["selfing"] = 1, own.sex.among_fathers, own.sex.selfing
        if loci := own.loci:
            kind["loci"], kind["words"], kind["species"] = loci.count, math.ceil(loci.count / 64), s
            kind["free"], kind["alike"], kind["linkage"] = np.all(loci.recombination == 0.5), loci.alike, loci.linkage
            kind["mutation"] = -math.log1p(-loci.mutation_rate / rescale)
            lowest[s], effects[s, :, : loci.count] = loci.centre - loci.effects.sum(axis=1), loci.effects
            hazards[s, : loci.count] = np.cumsum(-np.log1p(-np.r_[0.5, loci.recombination]))
            for k, origin in ((g, own.founders), (count + g, own.pool or own.founders)):
                frequencies[k, : loci.count] = loci.frequencies_for(origin.mean)
    places_of = np.uint64(52) - np.arange(53, dtype=np.uint64)
    digits = (frequencies * 2.0**52).astype(np.uint64).reshape(2 * count, -1 if places else 0, 64)
    planes, used = np.zeros((*digits.shape[:2], 53), np.uint64), np.bitwise_or.reduce(digits, axis=None)
    for k, place in ((k, place) for k, place in enumerate(places_of) if used >> place & U(1)):
        planes[..., k] = np.bitwise_or.reduce((digits >> place & U(1)) << np.arange(64, dtype=np.uint64), axis=-1)
    tabled = places // 8 * bool(np.any(kinds["loci"] * (1 - kinds["alike"])))
    sums = effects[..., : 8 * tabled].reshape(*lowest.shape, tabled, 8) @ (np.arange(256) >> np.arange(8)[:, None] & 1)
    return Genetics(
        kinds=kinds, lowest=lowest, effects=effects, sums=sums, hazards=hazards, frequencies=frequencies,
        digits=planes[..., : 1 + np.flatnonzero(planes.any(axis=(0, 1))).max(initial=0)].copy(),
        counts=np.zeros(2 * places), spare=counters(places // 32),
    )  # fmt: skip


@kernel
def express(genetics: Genetics, kind: Any, genomes: Words, traits: Array, start: int, end: int) -> None:
    """Set breeding values from genomes. Loops over individuals are innermost, since a genome may be two words."""
    half = genomes.shape[1] // 2
    for first in range(start, end, BLOCK):
        part = genomes[first : min(first + BLOCK, end)]
        for d in range(genetics.lowest.shape[1]):
            out, lowest = traits[d][first : first + len(part)], genetics.lowest[kind.species, d]
            for i in range(out.size):
                out[i] = 0.0
            for w in range(kind.words):
                one, other = U(w), U(half + w)
                if kind.alike:
                    for i in range(out.size):
                        out[i] += ones_in(part[i, one]) + ones_in(part[i, other])  # type: ignore[call-arg]
                    continue
                sums = genetics.sums[kind.species, d][8 * w :]
                for i in range(out.size):
                    a, b, total = part[i, one], part[i, other], 0.0
                    for byte in range(8):
                        total += sums[byte, (a >> U(8 * byte)) & U(255)] + sums[byte, (b >> U(8 * byte)) & U(255)]
                    out[i] += total
            unit = genetics.effects[kind.species, d, 0] if kind.alike else 1.0
            for i in range(out.size):
                out[i] = lowest + out[i] * unit


@inline
def _alleles(stream: Stream, digits: Words) -> Any:
    """Compare 64 uniform numbers with their frequencies at once, digit by digit, until all are decided."""
    plus, undecided = digits[0], ~digits[0]
    for place in range(1, digits.size):
        bits = next_bits(stream)
        plus |= undecided & digits[place] & ~bits
        undecided &= ~(digits[place] ^ bits)
        if not undecided:
            break
    return plus


@kernel
def draw_genomes(
    stream: Stream, genetics: Genetics, origin: int, genomes: Words, traits: Array, start: int, end: int
) -> None:
    kind, frequencies, half = (
        genetics.kinds[origin % genetics.kinds.size],
        genetics.frequencies[origin],
        genomes.shape[1] // 2,
    )
    for i in range(start, end if kind.loci else start):
        for side in range(2):
            linked = kind.linkage > 0 and uniform(stream) < kind.linkage
            shared = uniform(stream) if linked else 0.0
            for w in range(half):
                word = U(0) if linked else _alleles(stream, genetics.digits[origin, w])
                for bit in range(64 if linked else 0):
                    word |= U(shared < frequencies[64 * w + bit]) << U(bit)
                genomes[i, side * half + w] = word
    if kind.loci:
        express(genetics, kind, genomes, traits, start, end)


@kernel
def _cross_over(stream: Stream, hazards: Array, parent: Words, gamete: Words) -> None:
    """The strand changes before each locus with its own chance, and before the first with a chance of a half."""
    half, locus = parent.size // 2, -1
    for w in range(half):
        gamete[w] = 0
    while True:
        reached, high = (hazards[locus] if locus >= 0 else 0.0) - math.log(uniform(stream)), hazards.size - 1
        if reached >= hazards[high]:
            break
        locus = first_above(hazards, locus + 1, high, reached)
        gamete[locus >> 6] ^= ~U(0) << U(locus & 63)
    carried = U(0)
    for w in range(half):
        mask = gamete[w] ^ carried
        carried = U(0) - (mask >> U(63))
        gamete[w] = (parent[w] & mask) | (parent[half + w] & ~mask)


@kernel
def _segregate(stream: Stream, genomes: Words, parents: Parents, out: Words, width: int) -> None:
    """Free recombination, in pairs of words. Genomes of this width lie end to end in `genomes` and `out`."""
    masks, half, last = scratch(np.uint64), width // 2, parents.size - 1  # type: ignore[call-arg, var-annotated]
    for w in range(0, half, 2):
        for first in range(0, parents.size, BLOCK // 2):
            count = min(BLOCK // 2, parents.size - first)
            fill_bits(stream, masks[: 2 * count])
            for k in range(count):
                i = first + k
                prefetch(genomes, np.int64(parents[U(min(i + AHEAD, last))]) * width + w)  # type: ignore[call-arg]
                prefetch(out, (i + AHEAD) * width + w)  # type: ignore[call-arg]
                blend(out, i * width + w, genomes, np.int64(parents[U(i)]) * width + w, half, masks, 2 * k)  # type: ignore[call-arg]


@kernel
def make_gametes(
    stream: Stream, genetics: Genetics, kind: Any, genomes: Words, parents: Parents, young: Words, side: int
) -> None:
    """Write one haplotype of each of the young, from one parent each."""
    half = genomes.shape[1] // 2
    if kind.free:
        _segregate(stream, flat(genomes), parents, flat(young)[side * half :], 2 * half)  # type: ignore[call-arg]
    else:
        for i in range(parents.size):
            _cross_over(
                stream, genetics.hazards[kind.species][: kind.loci], genomes[parents[i]], young[i][side * half :]
            )
    allele = -1.0
    while kind.mutation > 0:  # skip to the next allele that mutates
        allele += 1 + np.floor(-math.log(uniform(stream)) / kind.mutation)
        if allele >= parents.size * kind.loci:
            break
        i, locus = int(allele) // kind.loci, int(allele) % kind.loci
        young[i, side * half + (locus >> 6)] ^= U(1) << U(locus & 63)


@kernel
def record_genomes(
    stream: Stream, output: Output, cursor: Cursor, snapshot: int, genetics: Genetics, g: int, genomes: Words
) -> None:
    """Of all individuals of one population."""
    kind, count, half, counts = genetics.kinds[g], len(genomes), genomes.shape[1] // 2, genetics.counts
    if not (kind.loci and count):
        return
    for locus in range(counts.size):
        counts[locus] = 0
    unlike, expected, genic = 0, 0.0, 0.0
    for first in range(0, count, 4080):  # a part that stays in the cache
        part = genomes[first : first + 4080]
        add_ones(flat(part), genetics.spare, counts)  # type: ignore[call-arg]
        for w in range(kind.words):
            for i in range(len(part)):
                unlike += ones_in(part[i, U(w)] ^ part[i, U(half + w)])  # type: ignore[call-arg]
    for locus in range(kind.loci):
        frequency = (counts[locus] + counts[64 * half + locus]) / (2 * count)
        effect = genetics.effects[kind.species, 0, locus]
        expected += 2 * frequency * (1 - frequency)
        genic += 2 * frequency * (1 - frequency) * effect * effect
        if output.frequencies.shape[3]:
            output.frequencies[cursor.replicate, cursor.record, g, locus] = frequency
    row = output.genetics[cursor.replicate, cursor.record, g]
    row[0], row[1], row[2] = unlike / count / kind.loci, expected / kind.loci, genic
    if snapshot >= 0:
        out = output.genomes[cursor.replicate, snapshot, g]
        taken, offset = min(count, len(out)), uniform(stream)
        for k in range(taken):
            for w in range(2 * half):
                out[k, w] = genomes[min(int((k + offset) * (count / taken)), count - 1), w]
