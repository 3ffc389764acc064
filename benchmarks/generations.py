"""Clonal generations with W = exp(0.5 - 0.05 z**2 - 0.5 crowding), through the public API with every step recorded.

`branching`: crowding is the count over the founders. `niche`: the same through a Gaussian kernel of variance 0.25.
"""

import functools
import shutil
from collections.abc import Iterator

import numpy as np

import ecolimit as el
from benchmarks.floor import floor
from benchmarks.timing import Row, best, check_same, peak_memory, slim

STEPS = 20
Outcome = tuple[float, float, float]  # individuals summed over steps; the last count over the founders; the variance


def model(niche: bool) -> el.Model:
    species = el.Species(
        name="clone",
        growth="0.5 - 0.05 * z**2",
        offspring_variance=3,
        environmental_variance=0.1,
        inheritance=el.Inheritance(mutation_variance=0.01),
        initial=el.Initial(abundance=1, mean=0, variance=0.25),
    )
    kernel = {"kernel": "gaussian", "variance": 0.25} if niche else {}
    return el.Model(life_cycle="generations", species=[species], competition=el.Competition(strength=0.5, **kernel))


def ours(founders: int, niche: bool, threads: int, steps: int = STEPS, replicates: int = 1, **more: int) -> Outcome:
    run = el.simulate(model(niche), size=founders, time=steps, replicates=replicates, threads=threads, **more)
    return (
        float(run.abundance[:, :-1].sum()) * founders,
        float(run.abundance[:, -1].mean()),
        float(run.variance[:, -1].mean()),
    )


def with_numpy(founders: int, niche: bool) -> Outcome:
    rng, work, spacing = np.random.default_rng(1), 0, 0.02
    values, kernel = rng.normal(0, 0.5, founders), np.exp(-2 * (np.arange(-125, 126) * spacing) ** 2)
    for _ in range(STEPS):
        work += values.size
        traits, rivals = values + rng.normal(0, 0.1**0.5, values.size), values.size
        if niche:
            cells = ((traits - traits.min()) / spacing).astype(np.intp)
            rivals = np.convolve(np.bincount(cells), kernel)[125:][cells] - 1
        mean = np.exp(0.5 - 0.05 * traits * traits - 0.5 / founders * rivals)
        values = np.repeat(values, rng.negative_binomial(mean * mean / (3 - mean), mean / 3))
        values += rng.normal(0, 0.1, values.size)
    return work, values.size / founders, float(values.var())


def with_slim(founders: int, niche: bool) -> tuple[float, Outcome]:
    """The seconds that SLiM measures around its steps, and the outcome."""
    seconds, work, count, variance = slim("generations", 4, FOUNDERS=founders, STEPS=STEPS, NICHE=int(niche))
    return seconds, (work, count / founders, variance)


def cost(timed: tuple[float, Outcome]) -> float:
    return 1e9 * timed[0] / timed[1][0]


def check_outcomes(what: str, first: Outcome, second: Outcome, founders: int) -> None:
    """Drift moves a variance by about sqrt(2 V steps / N) of itself; four times that is allowed."""
    for k in (1, 2):
        check_same(what, first[k], second[k], 4 * first[k] * (2 * 3 * STEPS / founders) ** 0.5)


def branching() -> Iterator[Row]:
    ours(1000, False, 1), floor(1000, 1, 1)
    jobs = {f"ours {n}": functools.partial(ours, 10**6, False, n) for n in (1, 2)}
    jobs |= {f"floor {n}": functools.partial(floor, 10**6, STEPS, n) for n in (1, 2)}
    timed = best(jobs | {"NumPy": lambda: with_numpy(10**6, False)}, rounds=7)
    timed |= {"SLiM": min(with_slim(10**6, False) for _ in range(2))} if shutil.which("slim") else {}
    costs = {name: cost(found) for name, found in timed.items()}

    def ratio(what: str, slow: str, fast: str, target: float | None = None) -> Row:
        measured = f"{costs[fast]:.1f} ns against {costs[slow]:.1f} ns"
        return Row(f"`branching`, 1e6, {what}", measured, costs[slow] / costs[fast], target)

    for peer, target in (("NumPy", 12), ("SLiM", 35)):
        if peer in timed:
            check_outcomes(f"branching in {peer}", timed["ours 1"][1], timed[peer][1], 10**6)
            yield ratio(f"1 thread: times {peer}", peer, "ours 1", target)
            yield ratio(f"2 threads: times {peer}", peer, "ours 2", round(1.8 * target, 1))
    yield ratio("2 threads: times 1 thread", "ours 1", "ours 2", 1.8)
    yield ratio("the floor: times ours", "ours 1", "floor 1")
    yield ratio("the floor on 2 threads: times 1 thread", "floor 1", "floor 2")


def memory() -> Iterator[Row]:
    for power in (6, 7):
        before, after = peak_memory(*(functools.partial(ours, count, False, 2) for count in (1000, 10**power)))
        used = (after - before) / 10**power
        yield Row(
            f"`branching`, 1e{power}: bytes per individual", "rise in peak resident memory", used, 48, at_most=True
        )


def niche() -> Iterator[Row]:
    ours(1000, True, 1)
    jobs = {f"1e{power}": functools.partial(ours, 10**power, True, 1) for power in (4, 5, 6, 7)}
    timed = best(jobs | {"numpy": lambda: with_numpy(10**6, True)}, rounds=3)
    costs = {name: cost(found) for name, found in timed.items()}
    own = [costs[name] for name in jobs]
    yield Row(
        "`niche`, 1e4 to 1e7: dearest over cheapest",
        ", ".join(f"{c:.1f}" for c in own) + " ns",
        max(own) / min(own),
        2,
        True,
    )
    check_outcomes("niche", timed["1e6"][1], timed["numpy"][1], 10**6)
    measured = f"{costs['1e6']:.1f} ns against {costs['numpy']:.0f} ns"
    yield Row("`niche`, 1e6: times NumPy", measured, costs["numpy"] / costs["1e6"], 5)
    if shutil.which("slim"):
        peer = with_slim(10**4, True)
        check_outcomes("niche in SLiM", timed["1e4"][1], peer[1], 10**4)
        yield Row(
            "`niche`, 1e4: times SLiM",
            f"{costs['1e4']:.1f} ns against {cost(peer):,.0f} ns",
            cost(peer) / costs["1e4"],
            2000,
        )
