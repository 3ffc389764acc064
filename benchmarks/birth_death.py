"""Events in continuous time, and assembly, on the `niche-assembly` scenario."""

import functools
from collections.abc import Iterator

import numpy as np

import ecolimit as el
from benchmarks.timing import Row, best, check_same
from experiments import assembly as experiment

ABUNDANCE = 1.73  # near the equilibrium, so that the number of individuals stays about as it starts
MODEL = el.load("niche-assembly", N0=ABUNDANCE, G0=1.4)


def ours(individuals: int, time: float) -> tuple[float, float]:
    """Events, and the last abundance. Every individual gives birth at rate 1, and deaths follow from the balance."""
    size = individuals / ABUNDANCE
    run = el.simulate(MODEL, size=size, time=time, record_every=time / 20, replicates=1, threads=1)
    abundance = run.abundance.values.ravel()
    return size * (2 * np.trapezoid(abundance, run.time) - abundance[-1] + abundance[0]), abundance[-1]


def with_numpy(individuals: int, time: float) -> tuple[float, float]:
    """Gillespie's method, with everyone's death rate updated in O(N) at each event."""
    rng, size, count, t, events = np.random.default_rng(1), individuals / ABUNDANCE, individuals, 0.0, 0
    traits, deaths = np.resize(rng.normal(0, 1.4**0.5, count), 2 * count), np.zeros(2 * count)
    points = np.linspace(-7, 7, 281)  # the first sums are interpolated, so that they add next to nothing to the time
    deaths[:count] = (
        traits[:count] ** 2 / 9
        + np.interp(traits[:count], points, np.exp(-((points[:, None] - traits[:count]) ** 2) / 2).sum(axis=1) - 1)
        / size
    )
    while True:
        sums = np.cumsum(deaths[:count])
        if (t := t + rng.exponential(1 / (count + sums[-1]))) > time:
            return events, count / size
        events, draw = events + 1, rng.random() * (count + sums[-1]) - count
        if draw < 0:
            z = traits[rng.integers(count)] + rng.normal(0, 0.01)
            felt = np.exp(-((traits[:count] - z) ** 2) / 2) / size
            deaths[:count] += felt
            traits[count], deaths[count], count = z, z * z / 9 + felt.sum(), count + 1
        else:
            i, count = np.searchsorted(sums, draw), count - 1
            z, traits[i], deaths[i] = traits[i], traits[count], deaths[count]
            deaths[:count] -= np.exp(-((traits[:count] - z) ** 2) / 2) / size


def events() -> Iterator[Row]:
    ours(100, 1)
    jobs = {f"1e{power}": functools.partial(ours, 10**power, 3e6 / 10**power) for power in (3, 4, 5, 6)}
    timed = best(jobs | {"numpy": lambda: with_numpy(10**4, 1)}, rounds=3)
    costs = {name: 1e9 * seconds / outcome[0] for name, (seconds, outcome) in timed.items()}
    own = [costs[name] for name in jobs]
    measured = ", ".join(f"{cost:.0f}" for cost in own) + " ns an event"
    yield Row("Birth-death, 1e3 to 1e6: dearest over cheapest", measured, max(own) / min(own), 3, at_most=True)
    for what, first, second in zip(("events", "abundance"), ours(10**4, 1), timed["numpy"][1], strict=True):
        check_same(what, first, second, 0.06 * first)  # four times the SD of a difference
    measured = f"{costs['1e4']:.0f} ns against {costs['numpy']:,.0f} ns"
    yield Row("Birth-death, 1e4: times a NumPy Gillespie", measured, costs["numpy"] / costs["1e4"], 100)


def assembly() -> Iterator[Row]:
    seconds = best({"": lambda: el.assemble("niche-assembly", parameters={"mean0": -0.5, "G0": 0.001})}, 3)[""][0]
    yield Row("Assembly at V_r = 9: seconds", "`el.assemble`", seconds, 2, at_most=True)
    settings = [{"V_r": width**2, "M": experiment.M} for width in np.linspace(1, 6, 60)]
    seconds = best({"": lambda: experiment.scan("niche-assembly", ("moments",), settings, False)}, 1)[""][0]
    yield Row("Assembly at 60 widths: seconds", "a process on each core", seconds, 120, at_most=True)
