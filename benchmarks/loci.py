"""Sexual generations with 100 freely recombining loci, and the factorial study of community pattern.

`loci`: W = exp(0.5 - 0.05 z**2 - 0.5 count / founders), with Poisson broods, alleles of effect 0.07 at frequency 1/2,
founders of mean 1, and environmental variance 0.25. Each of the young has its own father, drawn in proportion to W.
"""

import importlib.util
import shutil
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import ecolimit as el
from benchmarks.timing import Row, best, check_same
from experiments import packing
from experiments.common import on_all_cores

FOUNDERS, STEPS, LOCI, EFFECT = 10**5, 20, 100, 0.07
Outcome = tuple[float, float, float]  # individuals summed over steps; the last mean and variance


def ours(founders: int = FOUNDERS) -> Outcome:
    species = el.Species(
        name="sexual",
        growth="0.5 - 0.05 * z**2",
        environmental_variance=0.25,
        inheritance=el.Inheritance(kind="loci", loci=LOCI, effect=EFFECT, selfing="random"),
        initial=el.Initial(abundance=1, mean=1),
    )
    model = el.Model(life_cycle="generations", species=[species], competition=el.Competition(strength=0.5))
    run = el.simulate(model, size=founders, time=STEPS, replicates=1, threads=1).isel(replicate=0, species=0)
    return float(run.abundance[:-1].sum()) * founders, float(run["mean"][-1]), float(run.variance[-1])


def with_numpy() -> Outcome:
    """Bit-packed too, with fathers by a multinomial draw and a shuffle, which is faster than `choice`."""
    rng, work, used = np.random.default_rng(1), 0, np.array([2**64 - 1, 2 ** (LOCI - 64) - 1], np.uint64)
    genomes = rng.integers(2**64, size=(2, FOUNDERS, 2), dtype=np.uint64) & used  # haplotype, individual, word

    def values() -> np.ndarray:
        ones = np.bitwise_count(genomes[0]) + np.bitwise_count(genomes[1])
        return 1 + EFFECT * (ones[:, 0] + (ones[:, 1] - float(LOCI)))

    for _ in range(STEPS):
        count = genomes.shape[1]
        work += count
        traits = values() + rng.normal(0, 0.5, count)
        mean = np.exp(0.5 - 0.05 * traits * traits - 0.5 * count / FOUNDERS)
        mothers = np.repeat(np.arange(count), rng.poisson(mean))
        fathers = rng.permutation(np.repeat(np.arange(count), rng.multinomial(mothers.size, mean / mean.sum())))
        first, second = (haplotypes.take([mothers, fathers], axis=0) for haplotypes in genomes)
        genomes = first ^ ((first ^ second) & rng.integers(2**64, size=first.shape, dtype=np.uint64))
    return work, float(values().mean()), float(values().var())


def with_slim() -> tuple[float, Outcome]:
    script = str(Path(__file__).with_name("loci.slim"))
    arguments = ["slim", "-s", "1", "-d", f"COUNT={FOUNDERS}", "-d", f"STEPS={STEPS}", script]
    seconds, mean, variance = map(float, subprocess.check_output(arguments, text=True).split()[-3:])
    return seconds, (FOUNDERS * STEPS, mean, variance)


def with_fwdpy11() -> tuple[float, Outcome]:
    import fwdpy11 as fw
    import msprime

    # Founders that share no ancestor, with each allele a plus one by chance.
    tables, rng = msprime.sim_ancestry(FOUNDERS, sequence_length=LOCI, end_time=0, population_size=1).dump_tables(), np.random.default_rng(1)
    population = fw.DiploidPopulation.create_from_tskit(tables.tree_sequence())
    return population, rng, tables


def _check(peer: str, own: Outcome, theirs: Outcome) -> None:
    """Drift moves the mean by sqrt(G steps / N), and the variance scatters by G sqrt(2 / N); six times is allowed."""
    check_same(f"the mean in {peer}", own[1], theirs[1], 6 * (2 * own[2] * STEPS / FOUNDERS) ** 0.5)
    check_same(f"the variance in {peer}", own[2], theirs[2], 6 * own[2] * (8 / FOUNDERS) ** 0.5)


def generation() -> Iterator[Row]:
    ours(1000)
    timed = best({"ours": ours, "NumPy": with_numpy})
    timed |= {"SLiM": with_slim()} if shutil.which("slim") else {}
    timed |= {"fwdpy11": with_fwdpy11()} if importlib.util.find_spec("fwdpy11") else {}
    costs = {name: 1e9 * seconds / outcome[0] for name, (seconds, outcome) in timed.items()}
    for peer in list(timed)[1:]:
        _check(peer, timed["ours"][1], timed[peer][1])
        measured = f"{costs['ours']:.1f} ns against {costs[peer]:,.0f} ns"
        yield Row(f"`loci`, 1e5: times {peer}", measured, costs[peer] / costs["ours"], 5 if peer == "NumPy" else 20)


def factorial() -> Iterator[Row]:
    start = time.perf_counter()
    rows = on_all_cores(packing.one_setting, packing.settings(1), False)
    measured = f"{sum(row['checked'] for row in rows)} of {len(rows)} at a checked, stable equilibrium"
    yield Row("One set of the factorial study: seconds", measured, time.perf_counter() - start, 60, at_most=True)
