"""Slow, obvious versions of the engines. They share nothing with them but the model."""

import numpy as np

from ibm.model.resolve import resolve


def crowding(community, phenotypes, weight):
    """The O(N^2) sum, for each species."""
    felt = []
    for i, own in enumerate(phenotypes):
        total = np.zeros(own.size)
        for j, others in enumerate(phenotypes):
            kernel = np.ones((own.size, others.size))
            if community.trait_kernel:
                kernel = np.exp(-((own[:, None] - others) ** 2) / (2 * community.kernel_variance()[i, j]))
            if i == j and not community.include_self:
                np.fill_diagonal(kernel, 0)
            total += weight * community.strength[i, j] * kernel.sum(axis=1)
        felt.append(total)
    return felt


def generations(model, seed=0):
    """The final abundance, mean and variance, by replicate and species."""
    community, run, rng = resolve(model), model.run, np.random.default_rng(seed)
    n, weight, ends = run.rescale, 1 / (run.size * run.rescale), []
    for _ in range(run.replicates):
        values = [
            rng.normal(s.founders.mean, s.founders.variance**0.5, round(s.founders.abundance / weight))
            for s in community.populations
        ]
        for step in range(round(run.time * n)):
            phenotypes = [
                rng.normal(g, s.environmental_variance**0.5) for g, s in zip(values, community.populations, strict=True)
            ]
            felt = crowding(community, phenotypes, weight)
            for i, s in enumerate(community.populations):
                mean, variance = np.exp((s.growth(phenotypes[i], step / n) - felt[i]) / n), s.offspring_variance
                broods = (
                    rng.negative_binomial(mean**2 / (variance - mean), mean / variance)
                    if variance
                    else rng.poisson(mean)
                )
                values[i] = rng.normal(np.repeat(values[i], broods), (s.mutation[0, 0] / n) ** 0.5)
        ends.append([[g.size * weight, g.mean(), g.var()] if g.size else [0, np.nan, np.nan] for g in values])
    return np.array(ends)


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
