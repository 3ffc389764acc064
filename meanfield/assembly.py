"""Assembles the community that nothing can enter (Wickman, Koffel & Klausmeier 2023).

Run to equilibrium, merging morphs that have become alike and pruning those that die out. Split one that branches, or
else add the fittest invader. Repeat until neither is possible, or until every attempt leads back to a community that
has been seen before, which is a cycle.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from ibm.model.community import Community, Population
from ibm.model.errors import InputError
from ibm.model.formula import Array
from ibm.model.records import Moments, columns
from meanfield.invaders import Invader, branching, grid_over, invaders, viable_range
from meanfield.morphs import Dynamics, Morphs
from meanfield.rest import come_to_rest
from meanfield.tendencies import start_of

EXTINCT = 1e-9  # this and the next are shares of the largest total abundance so far
INTRODUCED = 1e-4
LEAST_GROWTH = 1e-7  # of an invader that counts
ALIKE = 1e-3  # in scales
SPLIT = 0.02
MAX_MORPHS, MAX_ROUNDS = 60, 300
Status = Literal["stable", "cycle", "failed"]
Way = Callable[[], None] | None  # what lets a newcomer in; None if it cannot be known whether one can enter


@dataclass
class Assembly:
    dynamics: Dynamics
    morphs: Morphs
    lineages: list[int]  # a number for each morph, which it keeps through the history
    status: Status = "stable"
    reason: str = ""  # for a failure
    events: list[dict[str, Any]] = field(default_factory=list)
    history: list[tuple[int, float, list[int], Morphs]] = field(default_factory=list)  # round, time, lineages, state
    kinds: list[int] = field(default_factory=list)  # the species that differ from each other
    points: Array = field(default_factory=lambda: np.zeros((0, 1)))  # where invaders are sought
    rounds: int = 0
    largest: float = 0.0
    _numbers: Iterator[int] = field(default_factory=itertools.count)

    def describe(self, kinds: tuple[int, ...], rows: Array) -> list[dict[str, Any]]:
        community = self.dynamics.community
        found = columns(community, self.dynamics.totals(Morphs(kinds, rows, self.morphs.levels)))
        return [
            {"species": community.names[kind]} | {k: v[s] for k, v in found.items()} for s, kind in enumerate(kinds)
        ]

    def note(self, event: str, **details: Any) -> None:
        self.events.append({"round": self.rounds, "event": event, **details})

    def keep(self, kept: list[int], rows: Array) -> None:
        self.morphs = Morphs(tuple(self.morphs.kinds[k] for k in kept), rows[kept], self.morphs.levels)
        self.lineages = [self.lineages[k] for k in kept]

    def add(self, kind: int, row: Array) -> None:
        self.morphs = Morphs((*self.morphs.kinds, kind), np.vstack([self.morphs.rows, row]), self.morphs.levels)
        self.lineages = [*self.lineages, next(self._numbers)]

    def tidy(self) -> bool:
        """Prune or merge once. True if there was something to do."""
        dynamics, morphs, everyone = self.dynamics, self.morphs, list(range(len(self.lineages)))
        totals, logs = dynamics.totals(morphs).abundance, slice(dynamics.classes)
        self.largest = max(self.largest, float(totals.sum()))
        for k in np.flatnonzero(totals < EXTINCT * self.largest):
            self.note("extinction", lineage=self.lineages[k])
            self.keep([other for other in everyone if other != k], morphs.rows)
            return True
        for a, b in itertools.combinations(everyone, 2):
            if morphs.kinds[a] == morphs.kinds[b] and _alike(dynamics, *dynamics.shares(morphs.rows[[a, b]])):
                rows = morphs.rows.copy()
                rows[a] = (totals[a] * rows[a] + totals[b] * rows[b]) / (totals[a] + totals[b])
                rows[a, logs] = np.logaddexp(morphs.rows[a, logs], morphs.rows[b, logs])
                self.note("merger", lineage=self.lineages[b], into=self.lineages[a])
                self.keep([other for other in everyone if other != b], rows)
                return True
        return False

    def _follow(self, since: float) -> str:
        dynamics, kinds, shape = self.dynamics, self.morphs.kinds, self.morphs.rows.shape
        size = self.morphs.rows.size

        def parts(vectors: Array) -> tuple[Array, Array]:
            return vectors[..., :size].reshape(*vectors.shape[:-1], *shape), vectors[..., size:]

        def change(vectors: Array) -> Array:
            rows, levels = dynamics.change(kinds, *parts(vectors))
            return np.concatenate([rows.reshape(len(vectors), size), levels], axis=-1)

        def scales(vector: Array) -> Array:
            return np.r_[dynamics.scales(parts(vector)[0]).ravel(), np.abs(vector[size:]) + 1e-3]

        def watch(t: float, vector: Array, checking: bool) -> bool:
            self.morphs = Morphs(kinds, *parts(vector))
            self.history.append((self.rounds, since + t, self.lineages, self.morphs))
            return checking and self.tidy()

        start = np.r_[self.morphs.rows.ravel(), self.morphs.levels]
        if not start.size:
            return "rests"
        dynamics.refine(kinds, self.morphs.rows, self.morphs.levels)
        vector, ending = come_to_rest(change, start, scales, dynamics.least_rate, watch)
        if ending == "interrupted":
            return ending
        self.morphs = Morphs(kinds, *parts(vector))
        if self.morphs.rows[:, : dynamics.classes].max(initial=0) > 100:
            return "runs away"
        return (
            "interrupted" if ending == "rests" and (dynamics.refine(kinds, *parts(vector)) or self.tidy()) else ending
        )

    def equilibrate(self) -> bool:
        ending = "interrupted"
        self.history.append((self.rounds, 0.0, self.lineages, self.morphs))
        while ending == "interrupted":
            ending = self._follow(self.history[-1][1])
        self.history.append((self.rounds, self.history[-1][1], self.lineages, self.morphs))
        if ending != "rests":
            how = {"runs away": "abundance or variance grows without bound", "keeps moving": "it oscillates or drifts"}
            self.status, self.reason = "failed", f"the community comes to no equilibrium: {how[ending]}"
        return ending == "rests"

    def ways_in(self) -> Iterator[Way]:
        """Branchings first. Invaders are sought only when they are needed."""
        residents = self.morphs
        for k in range(len(residents.kinds)):
            if (direction := branching(self.dynamics, residents, k)) is not None:
                yield functools.partial(self.branch, k, direction)
        found = [each for kind in self.kinds for each in invaders(self.dynamics, residents, kind, self.points)]
        growing = sorted(
            (each for each in found if each.growth > LEAST_GROWTH), key=lambda each: -round(each.growth, 9)
        )
        described = (
            self.describe(tuple(each.kind for each in growing), np.array([each.row for each in growing]))
            if growing
            else []
        )
        rows = [
            {**own, "abundance": 0, "growth_rate": each.growth} for own, each in zip(described, growing, strict=True)
        ]
        self.note("search", invaders=rows)
        yield from (functools.partial(self.introduce, each) for each in growing)
        if not all(each.settled or each.growth < -LEAST_GROWTH for each in found):  # a drifter that declines is none
            yield None

    def branch(self, k: int, direction: Array) -> None:
        rows = self.morphs.rows.copy()
        rows[k, : self.dynamics.classes] -= np.log(2)
        other, rows[k] = rows[k] + SPLIT * direction, rows[k] - SPLIT * direction
        self.morphs = replace(self.morphs, rows=rows)
        self.add(self.morphs.kinds[k], other)
        self.note("branching", lineage=self.lineages[-1], parent=self.lineages[k])

    def introduce(self, invader: Invader) -> None:
        row = self.dynamics.shares(invader.row)
        row[: self.dynamics.classes] += np.log(INTRODUCED * self.largest)
        self.add(invader.kind, row)
        self.note("invasion", lineage=self.lineages[-1], growth_rate=invader.growth)


def _alike(dynamics: Dynamics, first: Array, second: Array) -> bool:
    return bool(np.all(np.abs(first - second) < ALIKE * dynamics.scales(first[None])[0]))


def _same(dynamics: Dynamics, first: Morphs, second: Morphs) -> bool:
    return sorted(first.kinds) == sorted(second.kinds) and all(
        any(
            kind == other and _alike(dynamics, row, theirs)
            for other, theirs in zip(second.kinds, second.rows, strict=True)
        )
        for kind, row in zip(first.kinds, first.rows, strict=True)
    )


def _first_alike(community: Community) -> list[int]:
    """For each species, the first that differs from it only in name and founders."""

    def nature(own: Population) -> tuple[Any, ...]:
        return own.rates, own.born_into, own.environment.tobytes(), own.mutation.tobytes(), own.widths.tobytes()

    count, classes = len(community.names), len(community.classes)
    strength = community.strength.reshape(count, classes, count, classes)
    keys = [
        (tuple(map(nature, community.classes_of(s))), strength[s].tobytes(), strength[:, :, s].tobytes())
        for s in range(count)
    ]
    return [keys.index(key) for key in keys]


def check_assembles(community: Community, with_variance: bool) -> None:
    community.well_mixed("assemble")
    if community.of_plants:
        raise InputError("life_cycle", "annual plants have no moment equations to assemble with. Use invade --pairs.")
    if community.sexual.any():
        raise InputError(
            "inheritance.kind", "a species that mates at random cannot branch. Make it clonal, or use analyse."
        )
    if community.changes_in_time or community.has_immigrants:
        raise InputError(
            "species", "assembly seeks an equilibrium of a closed community. Remove t and any immigration."
        )
    if len(community.complete().names) > MAX_MORPHS:
        raise InputError("species", f"assembly takes at most {MAX_MORPHS}. Start from fewer; it adds the rest.")
    for s, name in enumerate(community.names if with_variance else ()):
        if not sum(np.diag(own.mutation) for own in community.classes_of(s)).all():  # type: ignore[union-attr]
            raise InputError(
                f"species[{name}].inheritance.mutation_variance",
                "is 0, so no variance lasts. Give every trait some, or assemble with the limit no-variance.",
            )


def _start(dynamics: Dynamics, community: Community) -> Morphs:
    state, classes = start_of(community), dynamics.classes
    logs = state.log_abundance.reshape(-1, classes)
    state = state._replace(log_abundance=np.maximum(logs, logs.max(axis=1, keepdims=True) - 15).ravel())
    kept = np.flatnonzero(logs.max(axis=1) > -600)
    rows = dynamics.rows(state._replace(covariance=state.covariance + dynamics.point))[kept]
    return Morphs(tuple(_first_alike(community)[s] for s in kept), rows, state.levels)


def assemble(community: Community, with_variance: bool = True, span: tuple[Array, Array] | None = None) -> Assembly:
    """`span` gives the lowest and highest traits at which invaders are sought; by default, all that could live."""
    check_assembles(community, with_variance)
    dynamics = Dynamics(community, with_variance)
    start = _start(dynamics, community)
    empty = Assembly(dynamics, Morphs((), start.rows[:0], start.levels), [])
    empty.equilibrate()
    job = Assembly(dynamics, replace(empty.morphs, levels=start.levels), [], kinds=sorted(set(_first_alike(community))))
    for kind, row in zip(start.kinds, start.rows, strict=True):
        job.add(kind, row)
    job.largest = float(community.start()[0].sum()) or 1.0
    job.points = grid_over(*(span or viable_range(dynamics, job.kinds, empty.morphs, community.start()[1])))
    seen: list[tuple[Morphs, list[int], Iterator[Way]]] = []
    while job.equilibrate():
        job.note("equilibrium", community=job.describe(job.morphs.kinds, job.morphs.rows) if job.lineages else [])
        known = next((each for each in seen if _same(dynamics, each[0], job.morphs)), None)
        if known is None:
            seen.append((job.morphs, job.lineages, job.ways_in()))
        job.morphs, job.lineages, ways = known or seen[-1]
        if not (untried := list(itertools.islice(ways, 1))):
            job.status = "cycle" if known else "stable"
        elif untried[0] is None:
            job.status, job.reason = "failed", "an invader's traits come to no rest, so its growth rate is not known"
        elif len(job.lineages) >= MAX_MORPHS or job.rounds >= MAX_ROUNDS:
            job.status, job.reason = (
                "failed",
                f"it is still open at {len(job.lineages)} species, after {job.rounds} rounds",
            )
        else:
            job.rounds += 1
            untried[0]()
            continue
        break
    places = list(zip(job.morphs.kinds, dynamics.totals(job.morphs).means[:, 0], strict=True))
    job.keep(sorted(range(len(places)), key=places.__getitem__), job.morphs.rows)
    return job


def variance_split(moments: Moments, classes: int) -> dict[str, Array]:
    """For each trait, the parts that add up to the variance of all individuals."""
    shares, traits = (moments.abundance / moments.abundance.sum()).reshape(-1, classes, 1), moments.means.shape[-1]
    means, variances = (
        each.reshape(-1, classes, traits) for each in (moments.means, np.diagonal(moments.covariance, 0, 1, 2))
    )
    of_species = (shares * means).sum(axis=1, keepdims=True) / shares.sum(axis=1, keepdims=True)
    overall = (shares * means).sum(axis=(0, 1))
    parts = {
        "within_class": variances,
        "between_class": (means - of_species) ** 2,
        "between_species": (of_species - overall) ** 2,
    }
    return {name: (shares * part).sum(axis=(0, 1)) for name, part in parts.items()}
