"""Any scenario as a Mesa model. The engines do all the biology, and agents only read their arrays."""

import functools
import numbers
from typing import Any

import mesa
import numpy as np

from ecolimit.files.scenario import load
from ecolimit.result import Result, new_result
from ecolimit.settings import Scenario, Settings
from ibm.engines.live import Live
from ibm.model.errors import EcolimitError, InputError, shown
from ibm.model.formula import Array
from ibm.model.resolve import resolve

OBSERVABLES = ("abundance", "mean", "variance")


class Individual(mesa.Agent):
    """Whoever holds one place in the sample now. Engines keep no identities, so the holder changes as they run."""

    def __init__(self, model: "MesaModel", slot: int) -> None:
        super().__init__(model)
        self.slot, self.unique_id = slot, slot + 1

    @property
    def _population(self) -> tuple[int, int]:
        return divmod(int(self.model._sample()[0][self.slot]), len(self.model._community.classes))

    @property
    def species(self) -> str:
        return str(self.model.species[self._population[0]])

    @property
    def class_name(self) -> str:
        """Its patch or stage; empty in a model without classes."""
        return str(self.model._community.classes[self._population[1]])

    @property
    def traits(self) -> dict[str, float]:
        """Breeding values by name."""
        return dict(zip(self.model._community.traits, self.model._sample()[1][:, self.slot].tolist(), strict=False))

    @property
    def trait(self) -> float:
        """The breeding value of the first trait."""
        return float(self.model._sample()[1][0, self.slot])

    @property
    def pos(self) -> tuple[float, ...] | None:
        """(x,) or (x, y) in continuous space."""
        community = self.model._community
        places = self.model._sample()[1][len(community.traits) :, self.slot]
        return tuple(places[: len(community.space.axes)].tolist()) if community.space else None

    @pos.setter
    def pos(self, value: None) -> None:
        if value is not None:
            raise AttributeError("An agent is a view of the engine, and cannot be moved.")


class MesaModel(mesa.Model):
    """One replicate of a scenario. A step lasts `record_every`, and the model stops at `time`, or when all have died.

    Other keywords are parameters of the scenario, or settings of its `[run]` table. Without a seed it draws one, as
    Mesa's models do. `agents` holds everyone up to `max_agents`, and an evenly spread sample beyond that.
    """

    def __init__(
        self,
        scenario: Scenario = "logistic-selection",
        *,
        seed: int | None = None,
        rng: Any = None,
        replicate: int = 0,
        max_agents: int = 2000,
        **settings: Any,
    ) -> None:
        for name, value in (("replicate", replicate), ("max_agents", max_agents)):
            if not (isinstance(value, numbers.Integral) and 0 <= value <= 10**8):
                raise InputError(name, f"is {shown(value)}. Give a whole number from 0 to 100,000,000.")
        if seed is None:
            seed = int(rng) if isinstance(rng, numbers.Integral) else int(np.random.default_rng(rng).integers(2**63))
        own = {name: settings.pop(name) for name in Settings.__annotations__.keys() & settings.keys()}
        parameters = dict(own.pop("parameters", None) or {}) | settings
        self.definition = load(scenario).changed(parameters, **own | {"seed": seed, "replicates": 1})
        super().__init__(rng=self.definition.run.seed)
        self._community, self._replicate, self._max_agents = resolve(self.definition), int(replicate), max_agents
        self._live, self.species = Live(self._community, self.definition.run, self._replicate), self._community.names
        self._slots: list[Individual] = []
        self._failure: EcolimitError | None = None
        reporters: dict[str, Any] = {"t": "t", "count": "count"}
        for what, name in ((what, name) for name in self.species for what in OBSERVABLES):
            reporters[what + f"_{name}" * (len(self.species) > 1)] = functools.partial(_reported, what, name)
        self.datacollector = mesa.DataCollector(reporters)
        self._observe()

    def _observe(self) -> None:
        live = self._live
        self.t, last = float(live.recording.times[live.records - 1]), live.summary(live.records - 1)
        self.abundance, self.mean, self.variance = (
            dict(zip(self.species, last[name][:, 0].tolist(), strict=True)) for name in OBSERVABLES
        )
        self._look()
        self.datacollector.collect(self)

    def _look(self) -> None:
        self._groups = [self._live.engine.individuals(g) for g in range(len(self._community.populations))]
        self.count, self._table = sum(group.shape[1] for group in self._groups), None
        self.running = not self._live.finished and (self.count > 0 or self._community.has_immigrants)
        wanted = min(self.count, self._max_agents)
        self._slots += [Individual(self, slot) for slot in range(len(self._slots), wanted)]
        while len(self._slots) > wanted:
            self._slots.pop().remove()
        getattr(mesa.Agent, "_ids", {}).pop(self, None)  # Mesa 3.3 would keep every model alive through this

    def _spread(self, most: int) -> tuple[np.ndarray, Array]:
        """The populations of evenly spread individuals, and their values by row. It draws no random number."""
        wanted, ends = min(self.count, most), np.cumsum([group.shape[1] for group in self._groups])
        chosen = ((np.arange(wanted) + 0.5) * (self.count / max(wanted, 1))).astype(np.int64)
        parts = np.split(chosen, np.searchsorted(chosen, ends[:-1]))
        values = [
            group[:, part - end + group.shape[1]] for group, part, end in zip(self._groups, parts, ends, strict=True)
        ]
        return np.searchsorted(ends, chosen, side="right"), np.concatenate(values, axis=1)

    def _sample(self) -> tuple[np.ndarray, Array]:
        self._table = self._table or self._spread(self._max_agents)  # type: ignore[assignment]
        return self._table  # type: ignore[return-value]

    def step(self) -> None:
        if self._failure:
            raise self._failure
        if not self._live.finished:
            try:
                self._live.advance()
            except EcolimitError as error:
                self._failure, self.running = error, False
                raise
            self._observe()

    def add_invaders(self, count: int = 10, species: str | None = None, mean: float | None = None) -> None:
        """Add individuals like the founders of a species (the last), or with another mean of the first trait."""
        if self._failure or self._live.finished:
            raise InputError("invaders", "cannot come once the run is over. Start again, with a longer time.")
        index = len(self.species) - 1 if species is None else self._community.index(species, "species")
        self._live.add(index, count, mean)
        self._look()

    def result(self) -> Result:
        """What has been recorded so far, as `simulate` returns it."""
        data = self._live.dataset().assign_coords(replicate=[self._replicate])
        by_hand = {"by_hand": True} if self._live.added or self._replicate else {}
        return new_result("run", data, self.definition, by_hand)


def _reported(what: str, species: str, model: MesaModel) -> float:
    return float(getattr(model, what)[species])
