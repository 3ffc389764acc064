"""Sex in compiled code, for every life cycle: genomes, meiosis, mutation, and what is recorded of them.

A genome is a row of words: one haplotype, and then the other, with a bit for each locus that holds a plus allele.
"""

import math
from typing import Any

import numpy as np

from ibm.engines.protocol import Cursor, Output
from ibm.model.community import Community
from ibm.model.formula import Array
from ibm.numerics.bits import Words, add_ones, ones_in
from ibm.numerics.bundle import Bundle
from ibm.numerics.jit import inline, kernel
from ibm.numerics.streams import Stream, U, next_bits, uniform

NEVER = 2**62  # alleles until a mutation that does not come
_WHOLES = ("sexual", "among_fathers", "loci", "words", "species", "free", "alike")
_KIND = np.dtype([(name, "i8") for name in _WHOLES] + [(name, "f8") for name in ("selfing", "mutation", "linkage")])


class Genetics(Bundle):
    kinds: Any  # by population; `mutation` is the hazard of an allele
    lowest: Array  # by species and trait: the value without any plus allele
    effects: Array  # by species, trait and locus
    sums: Array  # by species, trait, byte of a haplotype and its value: the sum of effects, where they differ
    hazards: Array  # by species: of a crossover, summed up to each locus
    frequencies: Array  # by origin (founders, and then immigrants) and locus
    counts: Array  # working memory, by locus


def words_in(community: Community) -> int:
    """Of a genome."""
    return 2 * math.ceil(community.most_loci / 64)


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
    tabled = places // 8 * bool(np.any(kinds["loci"] * (1 - kinds["alike"])))
    sums = effects[..., : 8 * tabled].reshape(*lowest.shape, tabled, 8) @ (np.arange(256) >> np.arange(8)[:, None] & 1)
    return Genetics(
        kinds=kinds, lowest=lowest, effects=effects, sums=sums, hazards=hazards, frequencies=frequencies,
        counts=np.zeros(places),
    )  # fmt: skip


@inline
def express(genetics: Genetics, kind: Any, genomes: Words, i: int, traits: Array) -> None:
    """Set an individual's breeding values from its genome."""
    s, half = U(kind.species), U(genomes.shape[1] // 2)
    for d in range(genetics.lowest.shape[1]):
        total = 0.0
        if kind.alike:
            plus = 0
            for w in range(genomes.shape[1]):
                plus += ones_in(genomes[U(i), U(w)])  # type: ignore[call-arg]
            total = plus * genetics.effects[s, U(d), 0]
        else:
            for w in range(kind.words):
                first, second, sums = genomes[U(i), U(w)], genomes[U(i), half + U(w)], genetics.sums[s, U(d)]
                for byte in range(8):
                    place, shift = U(8 * w + byte), U(8 * byte)
                    total += sums[place, (first >> shift) & U(255)] + sums[place, (second >> shift) & U(255)]
        traits[U(d), U(i)] = genetics.lowest[s, U(d)] + total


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
            linked, shared = uniform(stream) < kind.linkage, uniform(stream)
            for w in range(half):
                word = U(0)
                for bit in range(min(64, kind.loci - 64 * w)):
                    word |= U((shared if linked else uniform(stream)) < frequencies[U(64 * w + bit)]) << U(bit)
                genomes[i, side * half + w] = word
        express(genetics, kind, genomes, i, traits)


@kernel
def _cross_over(stream: Stream, hazards: Array, parent: Words, gamete: Words) -> None:
    """The strand changes before each locus with its own chance, and before the first with a chance of a half."""
    half, locus = parent.size // 2, -1
    for w in range(half):
        gamete[w] = 0
    while True:
        reached, high = (hazards[locus] if locus >= 0 else 0.0) - math.log(uniform(stream)), hazards.size - 1
        if reached > hazards[high]:
            break
        while high - locus > 1:
            middle = (locus + high) // 2
            locus, high = (locus, middle) if hazards[middle] >= reached else (middle, high)
        locus = high
        gamete[locus >> 6] ^= ~U(0) << U(locus & 63)
    carried = U(0)
    for w in range(half):
        mask = gamete[w] ^ carried
        carried = U(0) - (mask >> U(63))
        gamete[w] = (parent[w] & mask) | (parent[half + w] & ~mask)


@kernel
def until_mutation(stream: Stream, kind: Any) -> int:
    """The alleles that are copied faithfully before the next one mutates."""
    return int(min(-math.log(uniform(stream)) / kind.mutation, NEVER)) if kind.mutation > 0 else NEVER


@inline
def conceive(
    stream: Stream,
    genetics: Genetics,
    kind: Any,
    parents: Words,
    mother: int,
    father: int,
    young: Words,
    i: int,
    gap: int,
) -> int:
    """Write the genome of one of the young. Takes and returns the count of `until_mutation`."""
    half = parents.shape[1] // 2
    for side in range(2):
        parent = U(father if side else mother)
        if kind.free:
            for w in range(half):
                mask = next_bits(stream)
                young[U(i), U(side * half + w)] = (parents[parent, U(w)] & mask) | (
                    parents[parent, U(half + w)] & ~mask
                )
        else:
            _cross_over(stream, genetics.hazards[kind.species][: kind.loci], parents[parent], young[i][side * half :])
        while gap < kind.loci:
            young[i, side * half + (gap >> 6)] ^= U(1) << U(gap & 63)
            gap += 1 + until_mutation(stream, kind)
        gap -= kind.loci
    return gap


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
    for first in range(0, count, 1020):  # a part that stays in the cache
        part = genomes[first : first + 1020]
        for w in range(kind.words):
            add_ones(part, w, counts[64 * w :])
            add_ones(part, half + w, counts[64 * w :])
            for i in range(len(part)):
                unlike += ones_in(part[i, U(w)] ^ part[i, U(half + w)])  # type: ignore[call-arg]
    for locus in range(kind.loci):
        frequency, effect = counts[locus] / (2 * count), genetics.effects[kind.species, 0, locus]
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
