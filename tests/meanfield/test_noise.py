import numpy as np
import pytest

import ecolimit as el
from ibm.model.resolve import resolve
from meanfield.densities import solve_spde
from tests.support import final, generations, has_chance, has_mean, same_distribution, species

GROWTH, START, TIME = 0.3, 4, 2


def feller(brood_variance=3, **run):
    member = species(abundance=START, mutation=0.1, growth=GROWTH, offspring_variance=brood_variance)
    return generations(member, **{"time": TIME, "replicates": 4000} | run)


def is_feller(ends, brood_variance):
    factor = np.exp(GROWTH * TIME)
    mean, variance = START * factor, START * brood_variance * factor * (factor - 1) / GROWTH
    dying = np.exp(-2 * mean**2 / variance)
    return [
        has_mean(ends, mean),
        has_mean((ends - mean) ** 2, variance),
        has_chance(np.sum(ends == 0), ends.size, dying),
    ]


@pytest.mark.parametrize("refinement", [0.5, 1, 3])
def test_the_spde_is_a_feller_diffusion_on_any_grid(refinement):
    model = feller()
    ends = final(solve_spde(resolve(model), model.run, refinement))[:, 0, 0]
    assert is_feller(ends, 3) == [True, True, True]
    assert is_feller(ends, 4.5) == [True, False, False]


def test_the_moment_sde_is_one_too_and_extinction_is_absorbing():
    result = el.solve(feller(replicates=50_000, record_every=0.25), "moment-sde")
    assert is_feller(final(result)[:, 0, 0], 3) == [True, True, True]
    assert is_feller(final(result)[:, 0, 0], 3.3) == [True, False, False]
    alive = result.abundance.values[..., 0] > 0
    assert not np.any(alive[:, 1:] & ~alive[:, :-1])
    assert np.all(result.variance.values[..., 0][alive] >= 0)
    assert np.isfinite(result["mean"].values[..., 0][alive]).all()
    assert np.isnan(result["mean"].values[..., 0][~alive]).all()


@pytest.mark.verify
def test_rescaled_individuals_match_the_spde_in_distribution():
    def ends(result):  # the last few individuals of a run have traits that no diffusion resolves
        values = final(result)[:, 0]
        return np.c_[values[:, 0], np.where(values[:, :1] > 2, values[:, 1:], np.nan)]

    spde = ends(el.solve(feller(), "spde"))
    assert same_distribution(ends(el.simulate(feller(rescale=100))), spde)
    assert not same_distribution(ends(el.simulate(feller(4.5, rescale=100))), spde)


def test_drift_moves_the_moments_as_it_moves_the_density():
    def ends(limit, size):
        return final(el.solve("logistic-selection", limit, time=2, size=size, replicates=3000, seed=len(limit)))

    spde = ends("spde", 1)
    assert same_distribution(ends("moment-sde", 1), spde)
    assert not same_distribution(ends("moment-sde", 0.5), spde)
