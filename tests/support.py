"""Small models, and statistical checks whose thresholds follow from the sampling error."""

from pathlib import Path

import numpy as np
from scipy import stats

import ecolimit as el
from ibm.model import records
from ibm.model.resolve import resolve
from validation.scales import observed

ROOT = Path(__file__).parent.parent
MISS = 1e-4  # the chance that a check rejects a right model


def species(name="a", abundance=100, mean=0.0, variance=0.25, mutation=0.01, **keys):
    initial = {"abundance": abundance, "mean": mean, "variance": variance}
    return {"name": name, "initial": initial, "inheritance": {"mutation_variance": mutation}} | keys


def sexual(name="a", abundance=100, mean=0.0, initial=(), **keys):
    """Keys of the inheritance are picked out; without `loci` it is infinitesimal."""
    own = {key: keys.pop(key) for key in el.Inheritance.model_fields if key in keys}
    inheritance = {"kind": "loci" if "loci" in own else "infinitesimal"} | own
    return {
        "name": name,
        "initial": {"abundance": abundance, "mean": mean, **dict(initial)},
        "inheritance": inheritance,
    } | keys


def generations(*members, competition=None, **run):
    return el.Model(life_cycle="generations", species=members, competition=competition or {}, run=run)


def birth_death(*members, competition=None, **run):
    return el.Model(life_cycle="birth-death", species=members, competition=competition or {}, run=run)


def moves(*rates, classes=("a", "b")):
    """From each class to the next, and from the last to the first."""
    return [
        {"source": classes[k], "target": classes[(k + 1) % len(classes)], "rate": rate} for k, rate in enumerate(rates)
    ]


def everything(maturation=0.8, correlation=0.6, traits=2, **run):
    """A birth-death model that uses every part."""
    mutation, other = [[0.1, 0.1 * correlation], [0.1 * correlation, 0.1]], "u" if traits == 2 else "z"
    member = species(
        "s",
        {"a": 6, "b": 4},
        {"a": [0.3, -0.2][:traits], "b": [-0.4, 0.1][:traits]},
        0.2,
        mutation if traits == 2 else 0.1,
        birth={"b": f"(1 + tanh(z - {other}/2)) * food / (2 + food) + 0.5"},
        born_into="a",
        establishment={"a": "exp(-(z - 0.5)**2 / 3)"},
        death={"a": f"0.1 + 0.3 * {other}**2", "b": "0.3"},
        transitions=moves(f"{maturation} * (1 + 0.5 * sin(2 * z))"),
        uptake={"food": {"b": "0.2 * food"}},
        immigration={"rate": {"a": 0.7}, "mean": 1, "variance": 0.05},
    )
    return el.Model(
        life_cycle="birth-death",
        traits=["z", "u"][:traits],
        classes=["a", "b"],
        resources=[{"name": "food", "initial": 5, "supply": "4 - 0.5 * food"}],
        species=[member],
        competition={
            "strength": 0.04,
            "kernel": "gaussian",
            "variance": [0.5, 1][:traits],
            "classes": [[1, 0.5], [0, 1]],
        },
        run={"time": 1.5} | run,
    )


def plant(name="a", abundance=100, mean=0.0, **keys):
    return {"name": name, "initial": {"abundance": abundance, "mean": mean}} | keys


def plants(*members, competition=None, **run):
    return el.Model(life_cycle="annual-plant", species=members, competition=competition or {}, run=run)


def final(result):
    """By replicate, population and observable."""
    community = resolve(result.model) if isinstance(result, el.Result) else None
    names = records.observables(community) if community else ("abundance", "mean", "variance")
    prefix = "class_" * ("class" in result.dims)
    return np.stack([records.over_populations(result[prefix + name])[:, -1] for name in names], axis=-1)


def has_mean(values, expected):
    """Whether every column's mean over the first axis is as expected."""
    values = np.asarray(values, float)
    count = np.sum(~np.isnan(values), axis=0)
    error = np.nanstd(values, axis=0, ddof=1) / np.sqrt(count)
    limit = stats.t.isf(MISS / 2 / np.size(error), count - 1) * error + 1e-12
    return bool(np.all(np.abs(np.nanmean(values, axis=0) - expected) <= limit))


def has_chance(successes, trials, chance):
    return stats.binomtest(int(successes), int(trials), chance).pvalue > MISS


def same_distribution(first, second):
    """Kolmogorov-Smirnov and Welch tests on every column."""
    first, second = (np.reshape(each, (len(each), -1)).T for each in (first, second))
    chances = []
    for a, b in zip(first, second, strict=True):
        a, b = np.round(a[~np.isnan(a)], 9), np.round(b[~np.isnan(b)], 9)
        chances.append(stats.ks_2samp(a, b, method="asymp").pvalue)
        if np.ptp(a) > 0 and np.ptp(b) > 0:
            chances.append(stats.ttest_ind(a, b, equal_var=False).pvalue)
    return min(chances) > MISS / len(chances)


def fits(sample, law):
    """A chi-squared test with bins that narrow into both tails, down to 20 expected draws."""
    tails = np.geomspace(20 / sample.size, 0.02, 12)
    edges = np.unique(np.r_[law.ppf(tails), law.ppf(np.linspace(0.04, 0.96, 47)), law.isf(tails)])
    edges = edges[(law.sf(edges) * sample.size >= 10) & (law.cdf(edges) * sample.size >= 10)]
    expected = np.diff(np.r_[0, law.cdf(edges), 1]) * sample.size
    found = np.bincount(np.searchsorted(edges, sample, side="left"), minlength=expected.size)
    return stats.chi2.sf(np.sum((found - expected) ** 2 / expected), expected.size - 1) > MISS


def tracks(model, limit, wrong, **settings):
    """Whether the individuals end on a limit in every series, zones included; and whether on that of a wrong model."""
    community = resolve(model)
    runs = observed(el.simulate(model, **settings), community)[:, -1]
    found = (observed(el.solve(each, limit, **settings), community)[0, -1] for each in (model, wrong))
    expected, other = found
    filled = expected[:, 0] * settings["size"] > 100  # a sample variance of fewer is biased
    return tuple(has_mean(runs[:, filled], each[filled]) for each in (expected, other))
