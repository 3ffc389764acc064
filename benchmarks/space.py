"""Individuals on a torus, and the range equations.

`space`: the `branching` model, with crowding from a Gaussian kernel of SD 1, and dispersal of SD 1.
"""

import functools
import importlib.util
import math
import shutil
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

import ecolimit as el
from benchmarks import generations
from benchmarks.generations import Outcome, check_outcomes, cost
from benchmarks.timing import Row, best, peak_memory, slim
from experiments.common import varied
from experiments.ranges import patchy

FOUNDERS, STEPS = 10**5, 10
CHECKED = (4, 8, 12)  # the times at which the error of a range solution is taken


def ours(founders: int, density: float, steps: int = STEPS, threads: int = 1) -> Outcome:
    side = math.sqrt(founders / density)
    space = {"x": [0, side], "y": [0, side], "radius": 1, "edges": "periodic"}
    own = {"dispersal": {"variance": 1}, "initial": {"abundance": side**2, "mean": 0, "variance": 0.25}}
    model = varied(generations.model(False), own, space=space)
    run = el.simulate(model, size=density, time=steps, replicates=1, threads=threads).squeeze()
    return float(run.abundance[:-1].sum()) * density, float(run.abundance[-1]) / side**2, float(run.variance[-1])


def individuals() -> Iterator[Row]:
    ours(1000, 10)
    for density, target in ((10, 50), (100, 300)):
        own = best({"": functools.partial(ours, FOUNDERS, density)})[""]
        if shutil.which("slim"):
            seconds, work, count, variance = slim(
                "space", 4, FOUNDERS=FOUNDERS, STEPS=STEPS, SIDE=(FOUNDERS / density) ** 0.5
            )
            check_outcomes("space in SLiM", own[1], (work, count / FOUNDERS, variance), FOUNDERS)
            peer = 1e9 * seconds / work
            measured = f"{cost(own):.1f} ns against {peer:,.0f} ns"
            yield Row(f"`space`, 1e5 at {density} per unit area: times SLiM", measured, peer / cost(own), target)
    peak = peak_memory(functools.partial(ours, 1000, 10), functools.partial(ours, 10**7, 10, 3, 2))[1]
    yield Row("`space`, 1e7 at 10 per unit area: GB", "peak resident memory", peak / 1e9, 2, at_most=True)


def _measures(x: np.ndarray, density: np.ndarray, variance: np.ndarray) -> list[float]:
    """The total, the density and variance at 0, and where the density is 0.5."""
    smooth = CubicSpline(x, density)
    front = smooth.solve(0.5, extrapolate=False).max()
    return [density.sum() * (x[1] - x[0]), float(smooth(0)), float(CubicSpline(x, variance)(0)), front]


def _our_ranges(model: el.Model, time: float = 50) -> np.ndarray:
    solved = el.solve(model, "moments", time=time).squeeze()
    return np.array(
        [
            _measures(solved.x.values, *(solved[k].sel(time=t).values for k in ("local_density", "local_variance")))
            for t in CHECKED
        ]
    )


def _py_pde(cells: int) -> Any:
    """Eqs. 12 to 14 of Shirani & Miller (2021) in log density, compiled beforehand, at the longest stable step."""
    import pde

    felt = "2 * exp(u) * sqrt(4 / (4 + v))"
    equations = {
        "u": f"laplace(u) + d_dx(u)**2 + 2 - 0.1 * ((q - 0.2 * x)**2 + v) - {felt}",
        "q": "laplace(q) + 2 * d_dx(u) * d_dx(q) - 0.2 * v * (q - 0.2 * x)",
        "v": f"laplace(v) + 2 * d_dx(u) * d_dx(v) + 2 * d_dx(q)**2 + v**2 * ({felt} / (8 + 2 * v) - 0.2)",
    }
    grid = pde.CartesianGrid([(-50, 50)], cells)
    x = grid.axes_coords[0]
    start = pde.FieldCollection(
        [pde.ScalarField(grid, each) for each in (-np.log(2 * np.cosh(x / 2**0.5)), 0.12 * x, 1.0)]
    )
    step = pde.EulerSolver(pde.PDE(equations), backend="numba").make_stepper(
        start, 1 / math.ceil(2.1 * (cells / 100) ** 2)
    )

    def solve() -> np.ndarray:
        state, found = start.copy(), []
        for t in range(50):
            step(state, float(t), t + 1.0)
            found += [_measures(x, np.exp(state.data[0]), state.data[2].copy())] if t + 1 in CHECKED else []
        return np.array(found)

    step(start.copy(), 0.0, 0.01)
    return solve


def ranges() -> Iterator[Row]:
    model = el.load("range-expansion")
    exact = _our_ranges(varied(model, space={"step": 0.005}), CHECKED[-1])

    def error(found: np.ndarray) -> float:
        return float(np.abs(found / exact - 1).max())

    seconds, found = best({"": lambda: _our_ranges(model)})[""]
    yield Row("Range expansion to t = 50: seconds", f"error {error(found):.1e}", seconds, 1, at_most=True)
    for cells in (1000, 1400, 2000, 2800, 4000) if importlib.util.find_spec("pde") else ():
        peer, theirs = best({"": _py_pde(cells)}, 1)[""]
        if error(theirs) <= error(found) or cells == 4000:
            measured = f"{peer:.1f} s on {cells:,} cells, error {error(theirs):.1e}"
            yield Row("The same: times py-pde at equal error", measured, peer / seconds, 5)
            break
    seconds = best({"": lambda: patchy(False)}, 1)[""][0]
    yield Row("Both panels of Shirani & Miller's Fig. 11: seconds", "`moments` in 2-D", seconds, 120, at_most=True)
