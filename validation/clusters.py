"""Where the exact limit splits into clusters, moments say little, and limits are judged on their shape as well."""

from typing import Any

import numpy as np
import xarray as xr

from meanfield import limits
from validation import shapes
from validation.comparison import AGREES, DIFFERS, INCONCLUSIVE
from validation.ladder import Solutions
from validation.shapes import Density, Shapes

MAX_PLACES = 24  # snapshots and populations that are looked at


class Clusters:
    def __init__(self, individuals: Shapes, solutions: Solutions, tolerance: float) -> None:
        self.individuals, self.solutions, self.tolerance = individuals, solutions, tolerance
        community, last = solutions.community, individuals.times.size - 1
        self._exact = limits.exact_limit(community)
        mutating = np.flatnonzero(community.each("mutation")[:, 0, 0])  # others keep the bumps of measured founders
        places = [(k, int(g)) for k in range(last, -1, -1) if individuals.times[k] > 0 for g in mutating]
        counts = {place: shapes.clusters(found) for place in places if (found := self._density(self._exact, place))}
        self.split = dict([(place, count) for place, count in counts.items() if count > 1][:MAX_PLACES])
        self._at_end = [place for place in self.split if place[0] == last]
        self._assembled = shapes.assembled(community) if self._at_end else None

    def _density(self, name: str, place: tuple[int, int]) -> Density | None:
        found = shapes.densities(self.solutions.dataset(name))
        return None if found is None or place[0] >= len(found[0]) else (found[0][place], found[1][place])

    def _worst(self, densities: dict[tuple[int, int], Density | None]) -> tuple[tuple[int, int], dict[str, Any]] | None:
        found = {place: self.individuals.distance(*place, density) for place, density in densities.items() if density}
        return max(
            ((place, each) for place, each in found.items() if each),
            key=lambda item: (item[1]["low"], item[1]["gap"]),
            default=None,
        )

    def check(self, name: str) -> dict[str, Any] | None:
        """The distance at its worst, and the step down the ladder that moves the shape most."""
        if (
            name not in limits.LIMITS
            or (worst := self._worst({place: self._density(name, place) for place in self.split})) is None
        ):
            return None
        (place, found), steps, above = worst, {}, None
        for rung, adds in limits.ladder(name, self.solutions.community).items():
            if density := self._density(rung, place):
                first = None if above else self.individuals.distance(*place, density)
                steps[adds], above = (
                    shapes.between(above, density) if above else first["gap"] if first else 0.0,
                    density,
                )
        verdict = (
            DIFFERS if found["low"] > self.tolerance else AGREES if found["high"] <= self.tolerance else INCONCLUSIVE
        )
        return found | {
            "verdict": verdict,
            "tolerance": self.tolerance,
            "cause": max(steps, key=lambda k: steps[k]),
            "split": steps,
        }

    def findings(self, names: list[str]) -> dict[str, Any] | None:
        """The distances at the end, from each limit and from the assembled community."""
        if not self._at_end:
            return None
        shown = {
            name: {place: self._density(name, place) for place in self._at_end}
            for name in names
            if name in limits.LIMITS
        }
        if self._assembled:
            shown["assembled"] = {place: self._assembled[1][place[1]] for place in self._at_end}
        distances = {name: worst[1] for name, densities in shown.items() if (worst := self._worst(densities))}
        count = max(self.split[place] for place in self._at_end)
        return {"count": count, "assembled_species": self._assembled and self._assembled[0], "distances": distances}

    def dataset(self, names: list[str]) -> xr.Dataset:
        data = self.individuals.histograms()
        found = {name: shapes.densities(self.solutions.data.get(name)) for name in names}
        if example := next(filter(None, found.values()), None):
            stacked = np.full((2, len(names), *data.histogram.shape[:2], example[0].shape[-1]), np.nan)
            for k, own in enumerate(found.values()):
                if own:
                    stacked[:, k, : len(own[0])] = own
            axes = "limit", "snapshot", "population", "point"
            data = data.assign(trait=(axes, stacked[0]), density=(axes, stacked[1]))
        if self._assembled:
            points, heights = np.array(self._assembled[1]).transpose(1, 0, 2)
            data = data.assign(
                assembled_trait=(("population", "point"), points), assembled=(("population", "point"), heights)
            )
        return data
