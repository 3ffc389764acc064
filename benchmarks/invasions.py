"""The 100,000 invasions of one point of Fig. 5d in Hart, Schreiber & Levine (2016), with a fecundity variance of 5."""

import functools
from collections.abc import Iterator

import numpy as np

import ecolimit as el
from benchmarks.timing import Row, best, check_same
from ibm.engines import ensemble
from ibm.engines.execution import Execution
from ibm.engines.plants import Plants
from ibm.engines.protocol import ESTABLISHED
from ibm.engines.recording import Arrival
from ibm.model.resolve import resolve

RUNS, BURN_IN, THRESHOLD = 100_000, 15, 84
SHAPE, SCALE = 9 / 5, 5 / 3
MODEL = el.load("plant-invasion", lam_var=5)


def ours(threads: int) -> float:
    """The whole study: equilibria, prediction and trajectories too."""
    return float(el.invade(MODEL, replicates=RUNS, threads=threads).findings["probability"])


def ours_one_by_one(runs: int) -> float:
    """The engine with summing switched off, which no public option does."""
    arrival, engine = Arrival(BURN_IN, THRESHOLD), functools.partial(Plants, pool=False)
    outcomes = ensemble.invade(
        resolve(MODEL), MODEL.changed(time=1000).run, arrival, range(runs), Execution(1), engine
    )[0]
    return float(np.mean(outcomes == ESTABLISHED))


def with_numpy(runs: int, summed: bool) -> float:
    """Vectorised over the undecided runs. Plants draw their own fecundity or one sum; seeds are always one draw."""
    rng, strength = np.random.default_rng(1), np.array([[0.008, 0.004], [0.004, 0.008]])

    def year(counts: np.ndarray) -> np.ndarray:
        if summed:
            fecundity = rng.gamma(SHAPE * counts, SCALE)
        else:
            totals = np.concatenate([[0], rng.gamma(SHAPE, SCALE, counts.sum()).cumsum()])[counts.cumsum()]
            fecundity = np.diff(totals, prepend=0).reshape(counts.shape)
        return rng.poisson(fecundity / (1 + counts @ strength[: counts.shape[1], : counts.shape[1]]))

    counts, established = np.full((runs, 1), 250), 0
    for _ in range(BURN_IN):
        counts = year(counts)
    counts = np.c_[counts, np.full(runs, 2)]
    while len(counts):
        counts = year(counts)
        established += int(np.sum(counts[:, 1] >= THRESHOLD))
        counts = counts[(counts[:, 1] > 0) & (counts[:, 1] < THRESHOLD)]
    return established / runs


def invasions() -> Iterator[Row]:
    timed = best({"ours": lambda: ours(2), "numpy": lambda: with_numpy(RUNS, True)})
    (own, chance), (peer, theirs) = timed.values()
    check_same("invasions", chance, theirs, 4 * (0.5 / RUNS) ** 0.5)
    yield Row("1e5 invasions, 2 threads: seconds", "the whole of `invade`", own, 1, at_most=True)
    yield Row("1e5 invasions, 2 threads: times NumPy", f"{own:.2f} s against {peer:.2f} s", peer / own, 1)
    runs = 20_000
    (own, chance), (peer, theirs) = best(
        {"ours": lambda: ours_one_by_one(runs), "numpy": lambda: with_numpy(runs, False)}, 3
    ).values()
    check_same("invasions plant by plant", chance, theirs, 4 * (0.5 / runs) ** 0.5)
    yield Row("2e4 invasions plant by plant, 1 thread: times NumPy", f"{own:.2f} s against {peer:.2f} s", peer / own, 5)
