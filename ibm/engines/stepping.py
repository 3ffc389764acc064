"""The engine for individuals in discrete steps: generations, and annual plants with traits or places of their own.

It picks the parts that a model needs and holds their memory. `phases` is the compiled step.
"""

from typing import Any, Self

import numpy as np

from ibm.engines import protocol as p
from ibm.engines.dispersal import Patches
from ibm.engines.generations import Generations
from ibm.engines.genomes import words_in
from ibm.engines.mating import Mating
from ibm.engines.neighbourhood import Neighbours, Roaming
from ibm.engines.niches import Niches
from ibm.engines.phases import Rules, cut, run_steps
from ibm.engines.populations import BLOCK_TYPE, origins, roots
from ibm.engines.protocol import Engine, Output, Plan
from ibm.engines.seeds import Seeds
from ibm.engines.stock import POPULATION, Job, Part, Stock
from ibm.engines.suitors import Suitors
from ibm.model.community import Community
from ibm.model.errors import EcolimitError
from ibm.model.formula import Array
from ibm.model.schedule import weight
from ibm.model.schema import Run
from ibm.numerics import BLOCK
from ibm.numerics.bundle import Bundle
from ibm.numerics.memory import aligned
from ibm.numerics.plugs import Plug, plug
from ibm.numerics.streams import new_stream
from ibm.numerics.terrain import workspace


def _parts(community: Community, run: Run) -> dict[str, Part]:
    kinds: dict[str, Any] = {
        "life": Seeds if community.of_plants else Generations,
        "crowding": Neighbours if community.space else community.trait_kernel and Niches,
        "mating": community.sexual.any() and Mating,
        "movement": Roaming if community.space else community.structured and Patches,
        "suitors": community.space and community.sexual.any() and Suitors,
    }
    return {role: kind(community, run) for role, kind in kinds.items() if kind}


class Stepping(Engine):
    def __init__(self, community: Community, run: Run) -> None:
        super().__init__(community, run)
        populations, strength = community.populations, np.ascontiguousarray(weight(run) * community.strength)
        noise = [own.birth_noise / (1 if own.sex else run.rescale) for own in populations]
        self._parts = _parts(community, run)
        self._rules = Rules(
            origin=origins([own.founders for own in populations], weight(run)),
            environment=roots(community.each("environment")),
            noise=roots(np.array(noise)),
            sexual=community.sexual,
            strength=strength,
            own=weight(run) * community.own_strength(),
            **{role: Plug() for role in ("life", "crowding", "mating", "movement")},
        )
        self._stock = Stock(
            populations=np.zeros(len(populations), POPULATION),
            values=np.empty((2, community.carried, 0)),
            genomes=np.empty((2, 0, words_in(community)), np.uint64),
            broods=np.empty(0, np.int32),
            fitness=np.empty(0),
            blocks=np.zeros(len(populations), BLOCK_TYPE),
            suitors=Plug(),
            traits=len(community.traits),
        )
        self._jobs: dict[int, Job] = {}

    def _job(self, plan: Plan, output: Output, key: int) -> Job:
        if key not in self._jobs:
            self._jobs[key] = Job(
                plan=plan,
                output=output,
                cursor=self.cursor,
                stock=self._stock,
                stream=new_stream(),
                expressed=np.zeros((self._stock.values.shape[1], BLOCK)),
                crowding=np.zeros(BLOCK),
                spare=workspace(),
                parents=np.zeros((2, BLOCK), np.uint32),
                registers=np.zeros((max(part.registers for part in self._parts.values()), BLOCK)),
            )
        job = self._jobs[key]
        job.plan, job.output, job.cursor = plan, output, self.cursor
        return job

    def advance(self, plan: Plan, output: Output, parts: int) -> int:
        job = self._job(plan, output, 0)
        for role, part in () if self._rules.life.function else self._parts.items():
            setattr(self._stock if role == "suitors" else self._rules, role, plug(part.function, part.own, job))
        return run_steps(self._rules, job, -1, parts)

    def work(self, plan: Plan, output: Output, part: int, parts: int) -> None:
        run_steps(self._rules, self._job(plan, output, part), part, parts)

    def provide(self, status: int) -> None:
        stock = self._stock
        if status == p.NEEDS_GRID:
            self._parts["crowding"].refit(stock)
            return
        room, side = int(1.25 * self.cursor.needed) + 4 * BLOCK, stock.side
        count = min(int(stock.populations["count"].sum()), stock.broods.size)
        values, genomes = (
            np.empty((*stock.values.shape[:2], room)),
            aligned((2, room, stock.genomes.shape[2]), np.uint64),
        )
        values[side, :, :count], genomes[side, :count] = stock.values[side, :, :count], stock.genomes[side, :count]
        stock.values, stock.genomes = values, genomes
        sizes = {
            "broods": room,
            "fitness": room * ("mating" in self._parts),
            "blocks": room // BLOCK + len(stock.populations),
        }
        for name, size in sizes.items():
            old = getattr(stock, name)
            setattr(stock, name, np.zeros(size, old.dtype))
            getattr(stock, name)[: old.size] = old
        for part in self._parts.values():
            part.make_room(room)

    def explain(self, status: int, t: float) -> EcolimitError:
        return self._parts["life"].explain(status, self.cursor, t)

    def memory(self) -> list[Bundle]:
        return [self._stock, *(part.own for part in self._parts.values())]

    def individuals(self, population: int) -> Array:
        own = self._stock.populations[population]
        return self._stock.values[self._stock.side, :, own["start"] : own["start"] + own["count"]]

    def admit(self, other: Self) -> None:
        stock, stocks = self._stock, (self._stock, other._stock)
        spans = [
            (each, slice(own["start"], own["start"] + own["count"]))
            for g in range(stock.populations.size)
            for each in stocks
            for own in [each.populations[g]]
        ]
        values = np.concatenate([each.values[each.side, :, span] for each, span in spans], axis=1)
        genomes = np.concatenate([each.genomes[each.side, span] for each, span in spans])
        self.cursor.needed = total = len(genomes)
        if total > stock.broods.size:
            self.provide(p.NEEDS_ROOM)
        stock.values[stock.side, :, :total], stock.genomes[stock.side, :total] = values, genomes
        counts = stock.populations["count"] + other._stock.populations["count"]
        stock.populations["count"] = stock.populations["active"] = counts
        stock.populations["start"] = np.cumsum(counts) - counts
        cut(stock)
