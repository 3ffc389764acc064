"""`branching` through `el.MesaModel`, beside the same model with an agent for each individual; and on the page."""

import math
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import mesa
import numpy as np

import ecolimit as el
from benchmarks.generations import STEPS, Outcome, check_outcomes, cost, model
from benchmarks.timing import Row, best
from tests.browser import served

FOUNDERS = 10**5
_COUNT_FRAMES = """seconds => new Promise(done => {
    const seen = new Set();
    const timer = setInterval(() => {
        const image = document.querySelector("img.board");
        if (image.complete) seen.add(image.currentSrc);
    }, 10);
    setTimeout(() => { clearInterval(timer); done(seen.size - 1); }, 1000 * seconds);
})"""


class Clone(mesa.Agent):
    def __init__(self, model: mesa.Model, value: float) -> None:
        super().__init__(model)
        self.value = value

    def step(self, crowding: float) -> None:
        mean = math.exp(0.5 - 0.05 * self.random.gauss(self.value, 0.1**0.5) ** 2 - 0.5 * crowding)
        for _ in range(self.rng.negative_binomial(mean * mean / (3 - mean), mean / 3)):
            Clone(self.model, self.random.gauss(self.value, 0.1))
        self.remove()


def _plain() -> tuple[float, Outcome]:
    world, work = mesa.Model(rng=1), 0
    for value in world.rng.normal(0, 0.5, FOUNDERS).tolist():
        Clone(world, value)
    start = time.perf_counter()
    for _ in range(STEPS):
        work += len(world.agents)
        world.agents.do("step", len(world.agents) / FOUNDERS)
    return time.perf_counter() - start, (work, len(world.agents) / FOUNDERS, float(np.var(world.agents.get("value"))))


def _ours() -> tuple[float, Outcome]:
    """Its data collector is at work too."""
    world, work = el.MesaModel(model(False), seed=1, size=FOUNDERS, time=STEPS), 0
    start = time.perf_counter()
    while world.running:
        work += world.count
        world.step()
    return time.perf_counter() - start, (work, world.count / FOUNDERS, world.variance["clone"])


def agents() -> Iterator[Row]:
    own, peer = min(_ours() for _ in range(10)), _plain()
    check_outcomes("branching in Mesa", own[1], peer[1], FOUNDERS)
    measured = f"{cost(own):.1f} ns against {cost(peer):,.0f} ns"
    yield Row("`branching`, 1e5, through `MesaModel`: times plain agents", measured, cost(peer) / cost(own), 200)


def page() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "branching.toml")
        path.write_text(model(False).changed(size=FOUNDERS, time=400).to_toml())
        with served(path) as visit:
            shown = visit()
            shown.press("▶")
            seconds, frames = best({"": lambda: shown.page.evaluate(_COUNT_FRAMES, 10)}, 1)[""]
    yield Row("The same on the page: frames a second", f"{frames} pictures in Chromium", frames / seconds, 3)
