"""Slow, obvious versions of the engines. They share nothing with them but the model."""

import numpy as np

from ibm.model.resolve import resolve


def crowding(community, phenotypes, weight):
    """The O(N^2) sum, for each population. Phenotypes are by individual and trait."""
    felt, phenotypes = [], [np.reshape(each, (len(each), len(community.traits))) for each in phenotypes]
    for i, own in enumerate(phenotypes):
        total = np.zeros(len(own))
        for j, others in enumerate(phenotypes):
            kernel = np.ones((len(own), len(others)))
            if community.trait_kernel:
                variance = community.populations[i].widths + community.populations[j].widths
                kernel = np.exp(-np.sum((own[:, None] - others) ** 2 / (2 * variance), axis=-1))
            if i == j and not community.include_self:
                np.fill_diagonal(kernel, 0)
            total += weight * community.strength[i, j] * kernel.sum(axis=1)
        felt.append(total)
    return felt


def _noise(rng, covariance, count):
    values, vectors = np.linalg.eigh(covariance)
    return rng.standard_normal((count, len(covariance))) * np.sqrt(np.abs(values)) @ vectors.T


def _founders(rng, founders, weight):
    return founders.means + _noise(rng, founders.covariance, round(founders.abundance / weight))


def _summary(values, weight):
    """In the order of the product's observables."""
    means = values.mean(axis=0) if len(values) else np.full(values.shape[1], np.nan)
    covariance = (values - means).T @ (values - means) / (len(values) or np.nan)
    second = [means[1], covariance[1, 1], covariance[0, 1]] if values.shape[1] > 1 else []
    return [len(values) * weight, means[0], covariance[0, 0], *second]


def generations(model, seed=0):
    """The final moments, by replicate and population."""
    community, run, rng = resolve(model), model.run, np.random.default_rng(seed)
    n, weight, classes, ends = run.rescale, 1 / (run.size * run.rescale), len(community.classes), []
    for _ in range(run.replicates):
        values = [_founders(rng, s.founders, weight) for s in community.populations]
        for step in range(round(run.time * n)):
            phenotypes = [
                g + _noise(rng, s.environment, len(g)) for g, s in zip(values, community.populations, strict=True)
            ]
            felt, settled = crowding(community, phenotypes, weight), [[] for _ in values]
            for i, s in enumerate(community.populations):
                mean, variance = (
                    np.exp((s.growth.formula.at(phenotypes[i].T, step / n) - felt[i]) / n),
                    s.offspring_variance,
                )
                broods = (
                    rng.negative_binomial(mean**2 / (variance - mean), mean / variance)
                    if variance
                    else rng.poisson(mean)
                )
                young = np.repeat(values[i], broods, axis=0) + _noise(rng, s.mutation / n, broods.sum())
                places = np.searchsorted(
                    np.cumsum([rate.formula.value / n for rate in s.moves]), rng.random(len(young))
                )
                for k in range(classes):
                    settled[i - i % classes + k].append(young[np.where(places == classes, i % classes, places) == k])
            values = [np.concatenate(parts) for parts in settled]
        ends.append([_summary(each, weight) for each in values])
    return np.array(ends)


def birth_death(model, seed=0):
    """Gillespie's method with every rate worked out afresh for every event. Rates must not depend on time.

    Returns the final moments by replicate and population, and the final levels of resources.
    """
    community, run, rng = resolve(model), model.run, np.random.default_rng(seed)
    weight, classes, ends, last_levels = 1 / run.size, len(community.classes), [], []
    for _ in range(run.replicates):
        values, levels, t = [_founders(rng, s.founders, weight) for s in community.populations], community.levels(), 0
        while True:
            events, felt = [], crowding(community, values, weight)
            for g, s in enumerate(community.populations):
                first, own = g - g % classes, [("birth", g - g % classes + s.born_into, s.birth), ("death", g, s.death)]
                own += [("move", first + k, rate) for k, rate in enumerate(s.moves)]
                own += [("uptake", k, rate) for k, rate in enumerate(s.uptake)]
                events += [(kind, g, to, rate.formula.at(values[g].T, 0, levels)) for kind, to, rate in own if rate]
                events += [("death", g, g, felt[g]), ("arrival", g, g, [s.immigration.formula.value / weight])]
            supplies = [float(resource.rate(0.0, 0, levels)) for resource in community.resources]
            events += [
                ("supply" if rate > 0 else "uptake", 0, k, [abs(rate) / weight]) for k, rate in enumerate(supplies)
            ]
            rates = np.concatenate([event[3] for event in events])
            if not rates.any() or (t := t + rng.exponential(1 / rates.sum())) > run.time:
                break
            chosen = np.searchsorted(np.cumsum(rates), rng.random() * rates.sum())
            ends_at = np.cumsum([len(event[3]) for event in events])
            kind, g, to, own = events[which := np.searchsorted(ends_at, chosen, side="right")]
            i, s = chosen - ends_at[which] + len(own), community.populations[g]
            if kind in ("supply", "uptake"):
                levels[to] = max(levels[to] + (weight if kind == "supply" else -weight), 0)
            elif kind == "arrival":
                values[to] = np.vstack([values[to], s.pool.means + _noise(rng, s.pool.covariance, 1)])
            elif kind == "birth":
                young = values[g][i] + _noise(rng, s.mutation, 1)
                if rng.random() < community.populations[to].establishment.formula.at(young.T, 0, levels)[0]:
                    values[to] = np.vstack([values[to], young])
            else:
                if kind == "move":
                    values[to] = np.vstack([values[to], values[g][i]])
                values[g] = np.delete(values[g], i, axis=0)
        ends.append([_summary(each, weight) for each in values])
        last_levels.append(levels)
    return np.array(ends), np.array(last_levels)


def plants(model, draw, seed=0):
    """Final abundances. `draw(rng, name, species, count)` gives a rate of each individual, or None for the formula."""
    community, run, rng = resolve(model), model.run, np.random.default_rng(seed)

    def rate(name, i, traits, year):
        drawn = draw(rng, name, i, traits.size)
        return getattr(community.populations[i], name)(traits, year) if drawn is None else drawn

    ends = []
    for _ in range(run.replicates):
        seeds = [round(s.founders.abundance * run.size) for s in community.populations]
        for year in range(round(run.time)):
            traits = []
            for i, s in enumerate(community.populations):
                germinants = np.sum(rng.random(seeds[i]) < rate("germination", i, np.zeros(seeds[i]), year))
                seeds[i] = np.sum(rng.random(seeds[i] - germinants) < s.seed_survival(0.0, year))
                traits.append(rng.normal(s.founders.mean, s.environmental_variance**0.5, germinants))
            felt = crowding(community, traits, 1 / run.size)
            for i, own in enumerate(traits):
                if (strengths := draw(rng, "strength", i, own.size)) is not None:
                    felt[i] = strengths @ [(others.size - (j == i)) / run.size for j, others in enumerate(traits)]
                mean = rate("fecundity", i, own, year) / (1 + rate("sensitivity", i, own, year) * felt[i])
                seeds[i] += rng.poisson(mean).sum()
        ends.append(np.array(seeds) / run.size)
    return np.array(ends)


class _Sexual:
    """One individual at a time: `genes` is a breeding value, or two haplotypes."""

    def __init__(self, model, seed):
        self.community, self.rng = resolve(model), np.random.default_rng(seed)
        (self.own,) = self.community.populations
        self.loci, self.run = self.own.loci, model.run

    def founder(self):
        if self.loci:
            return self.rng.random((2, self.loci.count)) < self.loci.frequencies
        return self.rng.normal(self.own.founders.mean, self.own.founders.variance**0.5)

    def value(self, genes):
        return self.loci.centre[0] + self.loci.effects[0] @ (genes.sum(axis=0) - 1) if self.loci else genes

    def phenotypes(self, living):
        return self.rng.normal([self.value(each) for each in living], self.own.environmental_variance**0.5)

    def gamete(self, genes):
        strands = np.cumsum(self.rng.random(self.loci.count) < np.r_[0.5, self.loci.recombination]) % 2
        return genes[strands, np.arange(strands.size)] ^ (self.rng.random(strands.size) < self.loci.mutation_rate)

    def young(self, living, mother, fitness):
        """A list of one, or of none if there is no father."""
        weights = fitness * (self.own.sex.among_fathers | (np.arange(len(living)) != mother))
        if self.rng.random() < self.own.sex.selfing:
            father = mother
        elif weights.any():
            father = np.searchsorted(np.cumsum(weights), self.rng.random() * weights.sum())
        else:
            return []
        if self.loci:
            return [np.array([self.gamete(living[mother]), self.gamete(living[father])])]
        return [self.rng.normal((living[mother] + living[father]) / 2, self.own.segregation[0, 0] ** 0.5)]

    def step(self, living):
        own, rng, weight, kept = self.own, self.rng, 1 / self.run.size, []
        if self.community.of_plants:
            fates = rng.random((2, len(living)))
            awake = fates[0] < own.germination.formula.value
            kept = [living[i] for i in np.flatnonzero(~awake & (fates[1] < own.seed_survival.formula.value))]
            living = [living[i] for i in np.flatnonzero(awake)]
        z = self.phenotypes(living)
        felt = crowding(self.community, [z], weight)[0]
        mean = (
            own.fecundity(z, 0) / (1 + own.sensitivity(z, 0) * felt)
            if self.community.of_plants
            else np.exp(own.growth(z, 0) - felt)
        )
        return kept + [
            each for i in np.repeat(np.arange(z.size), rng.poisson(mean)) for each in self.young(living, i, mean)
        ]

    def events(self, living):
        """Births and deaths are tried at the rate 2 each, which bounds those of the tests."""
        own, rng, t = self.own, self.rng, 0
        while living and (t := t + rng.exponential(1 / (4 * len(living)))) < self.run.time:
            z, i, chance = self.phenotypes(living), rng.integers(len(living)), 4 * rng.random()
            if chance < own.birth(z[i], 0):
                born = self.young(living, i, own.birth(z, 0))
                living += [each for each in born if rng.random() < own.establishment(self.phenotypes([each])[0], 0)]
            elif 4 - chance < own.death(z[i], 0) + crowding(self.community, [z], 1 / self.run.size)[0][i]:
                del living[i]
        return living


def sexual(model, seed=0):
    """One sexual species in any life cycle, without rescaling: its final moments by replicate."""
    twin, ends = _Sexual(model, seed), []
    for _ in range(model.run.replicates):
        living = [twin.founder() for _ in range(round(twin.own.founders.abundance * model.run.size))]
        for _ in range(1 if twin.community.continuous else round(model.run.time)):
            living = twin.events(living) if twin.community.continuous else twin.step(living)
        ends.append([_summary(np.array([twin.value(each) for each in living]).reshape(-1, 1), 1 / model.run.size)])
    return np.array(ends)
