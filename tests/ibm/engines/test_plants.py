import functools

import numpy as np
import pytest
from scipy import stats

import ecolimit as el
from ibm.engines import ensemble
from ibm.engines.plants import Plants
from ibm.model.resolve import resolve
from tests import twins
from tests.support import final, has_mean, moves, plant, plants, same_distribution

RUN = {"time": 3, "replicates": 1500}
MEASURED = [0.5, 1.0, 1.0, 9.0]
BETA = {"distribution": "beta", "low": 0, "high": 0.2, "shape": 0.5}


def varied(variance=6):
    fecundity = {"distribution": "lognormal", "mean": 4, "variance": variance}
    germination = {"distribution": "beta", "low": 0.2, "high": 1, "shape": 1, "shape2": 3}
    sensitivity = {"distribution": "normal", "mean": 1, "variance": variance / 6, "truncate": True}
    return plants(
        plant("a", 30, fecundity=fecundity, germination=germination, seed_survival="0.2 * t", sensitivity=sensitivity),
        plant("b", 10, fecundity={"distribution": "measured", "values": MEASURED}),
        competition={"strength": [[0.1, 0.03], [0.02, 0.05]]},
        **RUN,
    )


def draw_varied(rng, name, i, count):
    spread = np.log1p(6 / 16)
    laws = {
        ("fecundity", 0): lambda: rng.lognormal(np.log(4) - spread / 2, spread**0.5, count),
        ("germination", 0): lambda: 0.2 + 0.8 * rng.beta(1, 3, count),
        ("sensitivity", 0): lambda: 1 + stats.norm.ppf(rng.uniform(stats.norm.cdf(-1), 1, count)),
        ("fecundity", 1): lambda: rng.choice(MEASURED, count),
    }
    return laws[name, i]() if (name, i) in laws else None


def correlated(correlation=0.8):
    competition = {"strength": BETA, "correlation": correlation}
    return plants(plant("a", 25, fecundity=4), plant("b", 25, fecundity=3), competition=competition, **RUN)


def draw_correlated(rng, name, i, count):
    if name != "strength":
        return None
    scores = rng.normal(size=(count, 2)) @ np.linalg.cholesky([[1, 0.8], [0.8, 1]]).T
    return 0.2 * np.sin(np.pi / 2 * stats.norm.cdf(scores)) ** 2


def niches(variance=0.3):
    return plants(
        plant("a", 30, 0, fecundity="4 * exp(-z**2 / 4)", environmental_variance=variance),
        plant("b", 10, 1, fecundity=3, environmental_variance=0.05),
        competition={"strength": 0.08, "kernel": "gaussian", "variance": 0.5},
        **RUN,
    )


CASES = {
    "varied": (varied, draw_varied, 24),
    "correlated": (correlated, draw_correlated, -0.8),
    "niches": (niches, lambda *_: None, 0.1),
}


@pytest.mark.parametrize("case", CASES)
def test_the_engine_matches_its_twin_in_distribution(case):
    build, draw, wrong = CASES[case]
    twin = twins.plants(build(), draw)
    assert same_distribution(final(el.simulate(build(), replicates=20_000))[..., 0], twin)
    assert not same_distribution(final(el.simulate(build(wrong), replicates=20_000))[..., 0], twin)


@pytest.mark.parametrize("case", CASES)
def test_many_plants_follow_the_map(case):
    build, _, wrong = CASES[case]
    ends = final(el.simulate(build(), size=5000, replicates=16))[..., 0]
    assert has_mean(ends, final(el.solve(build(), "map"))[0, :, 0])
    assert not has_mean(ends, final(el.solve(build(wrong), "map"))[0, :, 0])


@pytest.mark.parametrize("case", CASES)
def test_threads_change_no_bit(case):
    model = CASES[case][0]()
    assert el.simulate(model, threads=1).identical(el.simulate(model, threads=2))


def test_seeds_disperse_between_patches():
    def model(dispersal):
        keys = {
            "fecundity": {"a": 5, "b": 1},
            "germination": 0.5,
            "seed_survival": 0.4,
            "transitions": moves(dispersal),
        }
        return plants(plant("s", {"a": 10}, **keys), competition={"strength": 0.2}, time=1)._with(classes=["a", "b"])

    assert final(el.solve(model(0.2)))[0, :, 0] == pytest.approx([2 + 0.8 * 12.5, 0.2 * 12.5])
    ends = final(el.simulate(model(0.2), size=1e4, time=5))[..., 0]
    assert has_mean(ends, final(el.solve(model(0.2), time=5))[0, :, 0])
    assert not has_mean(ends, final(el.solve(model(0.21), time=5))[0, :, 0])
    with pytest.raises(el.InputError, match=r"transitions: the chances .* add up to 1.5"):
        el.simulate(model(1.5))


def test_summed_draws_match_the_path_of_single_plants():
    def ends(variance, pool, seed):
        model = el.load("plant-invasion", lam_var=variance).changed(time=5, replicates=120_000, seed=seed)
        return final(ensemble.simulate(resolve(model), model.run, engine=functools.partial(Plants, pool=pool)))[..., 0]

    single = ends(5, False, 1)
    assert same_distribution(ends(5, True, 2), single)
    assert not same_distribution(ends(4, True, 2), single)


def test_summed_draws_cost_nothing_for_a_trillion_seeds():
    ends = final(el.simulate("plant-invasion", size=1e10, parameters={"lam_var": 5}))[..., 0]
    assert has_mean(ends, final(el.solve("plant-invasion"))[0, :, 0])


def test_a_rate_that_leaves_its_range_is_named():
    with pytest.raises(el.InputError, match=r"species\[a\].germination: is 1.1 at .*t = 2"):
        el.simulate(plants(plant(fecundity=2, germination="0.5 + 0.3 * t")))
