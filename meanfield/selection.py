"""The rates of the breeding values on a lattice, averaged over the phenotypes that each expresses."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ibm.model.community import CERTAIN, Process, Rate
from ibm.model.errors import undefined_rate
from ibm.model.formula import Array, Node, number
from meanfield.averages import NEGLIGIBLE, phenotypes, settled_level
from meanfield.crowding import Crowding
from meanfield.lattice import Lattice, masses_of
from meanfield.matrices import cholesky

NO_LEVELS = np.zeros(0)


@dataclass(frozen=True)
class Expressed:
    """The phenotypes of one population's nodes, their weights, and a rate there (0 where it is undefined)."""

    traits: list[Array]
    weights: Array
    values: Array
    undefined: Array


class Phenotypes:
    """Quadrature over environmental noise. `averaged` is the function of a rate that the rule has to suit."""

    def __init__(self, lattice: Lattice, averaged: Callable[[Array], Array] | None, detail: float = math.inf) -> None:
        self.lattice, self._averaged, self._detail = lattice, averaged, detail
        self._levels: dict[tuple[int, str], int] = {}
        self._undefined: dict[tuple[int, str], tuple[Array, Array, Array, float]] = {}

    def _root(self, g: int, rate: Rate) -> Array:
        """Averaging over its cell makes a jump between two nodes a second-order error."""
        environment = self.lattice.community.populations[g].environment
        cells = np.array([axis.spacing**2 / 12 for axis in self.lattice.grid_of[g]]) * bool(rate.formula.switches)
        return cholesky(environment + np.diag(np.maximum(cells - np.diag(environment), 0)))

    def _express(self, g: int, rate: Rate, t: float, levels: Array, level: int, stride: int = 1) -> Expressed:
        nodes, extra = self.lattice.traits[:, self.lattice.parts[g]][:, ::stride].T, math.inf if self._averaged else 0
        traits, _, weights = phenotypes(rate.formula, nodes, self._root(g, rate), t, level, extra)
        values = rate.formula.at(traits, t, np.maximum(levels, 0))
        weights, undefined = np.broadcast_to(weights, values.shape), rate.invalid(values)
        return Expressed(traits, weights, np.where(undefined | (weights == 0), 0, values), undefined)

    def __call__(self, g: int, rate: Rate, t: float, levels: Array = NO_LEVELS) -> Expressed:
        if (key := (g, rate.source)) not in self._levels:

            def average(level: int) -> Array:
                some = self._express(g, rate, t, levels, level, 1 + math.prod(self.lattice.shapes[g]) // 100)
                with np.errstate(all="ignore"):
                    values = (some.weights * (self._averaged or np.asarray)(some.values)).sum(axis=1)
                    return np.where(
                        some.undefined.any(axis=1), np.nan, np.log(values) + 1 if self._averaged else values
                    )

            least = math.ceil(math.log2(max(1, 2 * self._root(g, rate).max() / self._detail)))
            self._levels[key] = settled_level(average, min(least, 8), 1e-7 if len(self.lattice.traits) == 1 else 1e-3)
        expressed = self._express(g, rate, t, levels, self._levels[key])
        self._undefined.pop(key, None)
        if expressed.undefined.any():
            shares = expressed.weights * expressed.undefined
            worst = np.arange(len(shares)), shares.argmax(axis=1)
            traits = [each[worst] for each in expressed.traits]
            self._undefined[key] = shares.sum(axis=1), rate.formula.at(traits, t, levels), traits[0], t
        return expressed

    def check(self, masses: Array) -> None:
        """Refuse a rate that is undefined for more than a negligible share of a population."""
        for (g, source), (shares, values, traits, t) in self._undefined.items():
            own = masses[self.lattice.parts[g]].sum(axis=1)
            if own @ shares > NEGLIGIBLE * own.sum():
                node = np.argmax(own * shares)
                raise undefined_rate(source, values[node], traits[node], t)


@dataclass(frozen=True)
class Change:
    """Masses change at `(growth - crowding) * masses + inflow`, and resources at `supply`."""

    growth: Array
    crowding: Array
    inflow: Array | None
    supply: Array


class Malthusian:
    """Rates in continuous time (Wickman, Koffel & Klausmeier 2023, eq. 14)."""

    def __init__(self, lattice: Lattice) -> None:
        self.lattice, self.community, self.phenotypes = lattice, lattice.community, Phenotypes(lattice, None)
        self._field = Crowding(lattice, blurred=True) if self.community.trait_kernel else None
        self._kept: dict[tuple[int, str], Array] = {}
        self._growth: Array | None = None
        self._steady = not (self.community.changes_in_time or self.community.resources)
        self._flows = [each for each in self.community.processes if each.kind in ("birth", "move")]
        self._pools = {
            g: masses_of(replace(own.pool, abundance=1.0), own, lattice.grid_of[g])[:, None]
            for g, own in enumerate(self.community.populations)
            if own.pool and own.immigration
        }

    def at_nodes(self, g: int, rate: Rate, t: float, levels: Array) -> Array:
        """A column over the nodes of one population."""
        if (g, rate.source) not in self._kept or rate.formula.names > rate.formula.traits:
            expressed = self.phenotypes(g, rate, t, levels)
            self._kept[g, rate.source] = (expressed.weights * expressed.values).sum(axis=1)[:, None]
        return self._kept[g, rate.source]

    def of(self, process: Process, t: float, levels: Array) -> Array:
        return self.at_nodes(process.source, process.rate, t, levels)

    def crowding(self, masses: Array) -> Array:
        if self._field is None:
            return (self.community.strength @ self.lattice.total(masses))[self.lattice.owner]
        return self._field.at_nodes @ self._field(masses)

    def _local(self, t: float, levels: Array) -> Array:
        if self._growth is None or not self._steady:
            self._growth = np.zeros((self.lattice.size, 1))
            for each in self.community.processes:
                if sign := {"growth": 1, "death": -1, "move": -1}.get(each.kind):
                    self._growth[self.lattice.parts[each.source]] += sign * self.of(each, t, levels)
        return self._growth

    def _inflow(self, masses: Array, t: float, levels: Array) -> Array:
        parts, inflow, young = self.lattice.parts, np.zeros(masses.shape), np.zeros(masses.shape)
        for each in self._flows:
            amount = self.of(each, t, levels) * masses[parts[each.source]]
            if each.kind == "birth":
                young[parts[each.source]] = amount
            else:
                inflow[parts[each.target]] += amount
        young = self.lattice.young(young, 1.0) if self.community.continuous else young
        for each in (each for each in self._flows if each.kind == "birth"):
            chance = self.community.populations[each.target].establishment
            settling = 1 if chance == CERTAIN else self.at_nodes(each.target, chance, t, levels)
            inflow[parts[each.target]] += settling * young[parts[each.source]]
        for g, pool in self._pools.items():
            inflow[parts[g]] += self.community.populations[g].immigration(0.0, t) * pool
        return inflow

    def __call__(self, masses: Array, levels: Array, t: float) -> Change:
        supply = np.array([resource.rate(0.0, t, np.maximum(levels, 0)) for resource in self.community.resources])
        for each in self.community.processes if supply.size else ():
            if each.kind == "uptake":
                supply[each.target] -= self.of(each, t, levels)[:, 0] @ masses[self.lattice.parts[each.source], 0]
        inflow = self._inflow(masses, t, levels) if self._flows or self._pools else None
        change = Change(self._local(t, levels), self.crowding(masses), inflow, supply)
        self.phenotypes.check(masses)
        return change

    def netted(self, masses: Array, levels: Array, t: float) -> Change:
        """The same change, with births that about balance a node's losses counted as its growth.

        Steps can then be as long as net rates allow. The inflow may be negative.
        """
        change = self(masses, levels, t)
        if change.inflow is None or not self.community.continuous:
            return change
        born = np.zeros(change.growth.shape)
        for each in self._flows:
            if each.source == each.target:
                born[self.lattice.parts[each.source]] = self.of(each, t, levels)
        born = np.clip(2 * born + change.growth - change.crowding, 0, born)
        return replace(change, growth=change.growth + born, inflow=change.inflow - born * masses)


class Broods:
    """The mean brood of each node: the mean over phenotypes of exp((growth - crowding) / n)."""

    def __init__(self, lattice: Lattice, rescale: int) -> None:
        community = lattice.community
        self.lattice, self.rescale = lattice, rescale
        detail = math.sqrt(2 * community.each("widths").min()) if community.trait_kernel else math.inf
        self.phenotypes = Phenotypes(lattice, self.brood, detail)
        self.field = Crowding(lattice, blurred=False) if community.trait_kernel else None
        self._average: sparse.csr_array | None = None
        self._kept: dict[int, sparse.csr_array] = {}

    def brood(self, growth: Array) -> Array:
        return np.exp(np.minimum(growth / self.rescale, 600))

    def crowding(self, masses: Array) -> Array:
        """By population, or by point of the field; and by replicate."""
        return self.field(masses) if self.field else self.lattice.community.strength @ self.lattice.total(masses)

    def reader(self, g: int, traits: list[Array], weights: Array) -> sparse.csr_array:
        """The matrix that takes a function of `crowding` to weighted sums over each row of phenotypes."""
        if self.field:
            return self.field.interpolation(g, traits, weights)
        count = len(weights)
        return sparse.csr_array(
            (weights.sum(axis=1), np.full(count, g), np.arange(count + 1)), (count, len(self.lattice.parts))
        )

    def __call__(self, masses: Array, t: float) -> Array:
        if self._average is None or self.lattice.community.changes_in_time:
            for g, population in enumerate(self.lattice.community.populations):
                if g not in self._kept or "t" in population.growth.formula.names:
                    expressed = self.phenotypes(g, population.growth, t)
                    self._kept[g] = self.reader(g, expressed.traits, expressed.weights * self.brood(expressed.values))
            self._average = sparse.vstack(list(self._kept.values()), format="csr")
        self.phenotypes.check(masses)
        return np.maximum(self._average @ self.brood(-self.crowding(masses)), 0)  # interpolation can undershoot

    def dormant(self, t: float) -> Array | float:
        """The share of each node that is still there after a step."""
        return 0.0


class Seeds(Broods):
    """The seeds that one seed of each node sets: g E[fecundity / (1 + sensitivity * crowding by germinants)]."""

    def __init__(self, lattice: Lattice, rescale: int) -> None:
        super().__init__(lattice, rescale)
        self._rules: dict[int, tuple[sparse.csr_array, Array, Array]] = {}

    def brood(self, growth: Array) -> Array:
        return growth

    def _by_node(self, name: str, t: float) -> Array:
        rates = [float(getattr(own, name)(0.0, t)) for own in self.lattice.community.populations]
        return np.array(rates)[self.lattice.owner, None]

    def dormant(self, t: float) -> Array:
        return (1 - self._by_node("germination", t)) * self._by_node("seed_survival", t)

    def _rule(self, g: int, t: float) -> tuple[sparse.csr_array, Array, Array]:
        """A reader of crowding at the phenotypes; and by node, phenotype and draw: weighted fecundity, sensitivity."""
        own = self.lattice.community.populations[g]
        for rate in (own.fecundity, own.sensitivity):
            self.phenotypes(g, rate, t)  # notes where it is undefined
        both = Node("/", (own.fecundity.formula, Node("+", (number(1), own.sensitivity.formula))))
        rule = self.phenotypes(g, Rate(both, (-math.inf, math.inf), source=own.fecundity.source + " "), t)
        fecundity, sensitivity = (rate.formula.at(rule.traits, t) for rate in (own.fecundity, own.sensitivity))
        usable = ~(own.fecundity.invalid(fecundity) | own.sensitivity.invalid(sensitivity))
        weights, sensitivity = np.where(usable, rule.weights * fecundity, 0), np.where(usable, sensitivity, 0)
        reader = self.reader(g, [each.reshape(-1, 1) for each in rule.traits], np.ones((weights.size, 1)))
        if own.sensitivity.variation is None:
            return reader, weights[..., None], sensitivity[..., None]
        draws, shares = own.sensitivity.variation.nodes(0.25)
        return reader, weights[..., None] * shares, draws

    def __call__(self, masses: Array, t: float) -> Array:
        germination, seeds = self._by_node("germination", t), []
        crowding = np.maximum(self.crowding(germination * masses), 0)
        for g in range(len(self.lattice.parts)):
            if g not in self._rules or self.lattice.community.changes_in_time:
                self._rules[g] = self._rule(g, t)
            reader, weights, sensitivity = self._rules[g]
            felt = np.maximum(reader @ crowding, 0).reshape(*weights.shape[:2], 1)
            seeds.append((weights / (1 + sensitivity * felt)).sum(axis=(1, 2)))
        self.phenotypes.check(masses)
        return germination * np.concatenate(seeds)[:, None]
