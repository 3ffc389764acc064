"""Sexual generations with 100 freely recombining loci, and the factorial study of community pattern.

`loci`: W = exp(0.5 - 0.05 z**2 - 0.5 count / founders), with Poisson broods, alleles of effect 0.07 at frequency 1/2,
founders of mean 1, and environmental variance 0.25. Each of the young has its own father, drawn in proportion to W.
"""

import importlib.util
import shutil
import time
from collections.abc import Iterator

import numpy as np

import ecolimit as el
from benchmarks.timing import Row, best, check_same, slim
from experiments import packing
from experiments.common import on_all_cores

FOUNDERS, STEPS, LOCI, EFFECT = 10**5, 20, 100, 0.07
Outcome = tuple[float, float, float]  # individuals summed over steps; the last mean and variance


def ours(founders: int = FOUNDERS, every: int = STEPS) -> Outcome:
    """Like the peers, it summarises the population at the end. The sum over steps needs `every` = 1."""
    species = el.Species(
        name="sexual",
        growth="0.5 - 0.05 * z**2",
        environmental_variance=0.25,
        inheritance=el.Inheritance(kind="loci", loci=LOCI, effect=EFFECT, selfing="random"),
        initial=el.Initial(abundance=1, mean=1),
    )
    model = el.Model(life_cycle="generations", species=[species], competition=el.Competition(strength=0.5))
    run = el.simulate(model, size=founders, time=STEPS, replicates=1, threads=1, record_every=every).isel(
        replicate=0, species=0
    )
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
    seconds, mean, variance = slim("loci", 3, COUNT=FOUNDERS, STEPS=STEPS)
    return seconds, (FOUNDERS * STEPS, mean, variance)


def with_fwdpy11() -> tuple[float, Outcome]:
    import fwdpy11 as fw
    import tskit

    # The founders of each locus's plus allele hang from one node of their own, which carries the mutation. They do so
    # in groups, because the import takes time in the square of a node's children.
    tables, rng = tskit.TableCollection(LOCI), np.random.default_rng(1)
    tables.mutations.metadata_schema = fw.tskit_tools.metadata_schema.MutationMetadata
    tables.time_units = "generations"
    tables.populations.add_row()
    for individual in range(FOUNDERS):
        tables.individuals.add_row()
        for _ in range(2):
            tables.nodes.add_row(tskit.NODE_IS_SAMPLE, 0, 0, individual)
    for locus in range(LOCI):
        carriers = np.flatnonzero(rng.random(2 * FOUNDERS) < 0.5)
        node, groups = tables.nodes.add_row(0, 2, 0), [tables.nodes.add_row(0, 1, 0) for _ in carriers[::100]]
        parents = np.r_[np.repeat(groups, 100)[: carriers.size], [node] * len(groups)].astype(np.int32)
        left = np.full(parents.size, float(locus))
        tables.edges.append_columns(left, left + 1, parents, np.r_[carriers, groups].astype(np.int32))
        about = {"s": EFFECT, "h": 1.0, "origin": 2, "neutral": 0, "label": 0, "key": locus}
        tables.mutations.add_row(tables.sites.add_row(locus, "0"), node, "1", time=2, metadata=about)
    tables.sort()
    population = fw.DiploidPopulation.create_from_tskit(tables.tree_sequence(), import_mutations=True)
    shift = LOCI * EFFECT - 1  # fwdpy11 counts from the genotype without plus alleles
    selection = fw.GaussianStabilizingSelection.single_trait([fw.Optimum(shift, 10.0, when=0)])
    parameters = fw.ModelParams(
        recregions=[fw.BinomialPoint(locus, 0.5, discrete=True) for locus in range(1, LOCI)],
        rates=(0, 0, None),
        gvalue=fw.Additive(2, selection, fw.GaussianNoise(0.5)),
        demography=fw.ForwardDemesGraph.tubes([FOUNDERS], STEPS, burnin_is_exact=True),
        simlen=STEPS,
        prune_selected=False,
    )
    start = time.perf_counter()
    fw.evolvets(fw.GSLrng(1), population, parameters, 2, suppress_table_indexing=True)
    seconds, values = time.perf_counter() - start, np.array(population.diploid_metadata)["g"] - shift
    return seconds, (FOUNDERS * STEPS, float(values.mean()), float(values.var()))


def _check(peer: str, own: Outcome, theirs: Outcome) -> None:
    """Drift moves the mean by sqrt(G steps / N), and the variance scatters by G sqrt(2 / N); six times is allowed."""
    check_same(f"the mean in {peer}", own[1], theirs[1], 6 * (2 * own[2] * STEPS / FOUNDERS) ** 0.5)
    check_same(f"the variance in {peer}", own[2], theirs[2], 6 * own[2] * (8 / FOUNDERS) ** 0.5)


def generation() -> Iterator[Row]:
    ours(1000)
    timed = best({"ours": ours, "NumPy": with_numpy})
    timed["ours"] = timed["ours"][0], ours(every=1)  # the same run, since records change nothing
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
