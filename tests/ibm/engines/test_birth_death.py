import functools

import numpy as np
import pytest

import ecolimit as el
from ibm.engines import ensemble
from ibm.engines.birth_death import BirthDeath
from ibm.model.resolve import resolve
from tests import twins
from tests.support import birth_death, everything, final, has_chance, has_mean, same_distribution, species


@pytest.mark.verify
def test_the_engine_matches_gillespies_method_in_distribution():
    twin, levels = twins.birth_death(everything(replicates=1200))
    run = el.simulate(everything(replicates=20_000))
    assert same_distribution(final(run), twin)
    assert same_distribution(run.level.values[:, -1], levels)
    for wrong in ({"maturation": 1.1}, {"correlation": -0.6}):
        assert not same_distribution(final(el.simulate(everything(replicates=20_000, **wrong))), twin)


@pytest.mark.verify
def test_competing_species_match_gillespies_method():
    def model(width):
        first = species("a", 8, -0.3, 0.2, 0.05, birth=1.5, death="0.2 * z**2", niche={"width": width})
        second = species("b", 5, 0.5, 0.1, 0, birth="1 + (z > 0.5)", niche={"width": 0.3})
        return birth_death(
            first, second, competition={"strength": [[0.2, 0.1], [0.3, 0.15]], "kernel": "gaussian"}, time=1
        )

    twin = twins.birth_death(model(0.1).changed(replicates=1200))[0]
    assert same_distribution(final(el.simulate(model(0.1), replicates=20_000)), twin)
    assert not same_distribution(final(el.simulate(model(0.3), replicates=20_000)), twin)


def test_the_linear_process_dies_out_as_often_as_it_should():
    def extinction(birth, death, t):
        factor = np.exp((birth - death) * t)
        return (death * (factor - 1) / (birth * factor - death)) ** 2

    run = el.simulate(
        birth_death(species(abundance=2, birth=1.3, death=1), time=2.5, record_every=0.7, replicates=100_000)
    )
    for t in run.time.values[1:]:
        extinct = int((run.abundance.sel(time=t) == 0).sum())
        assert has_chance(extinct, 100_000, extinction(1.3, 1, t))
        assert not has_chance(extinct, 100_000, extinction(1.3, 1.05, t))


@pytest.mark.parametrize(
    ("birth", "integral"),
    [
        ("0.5 * (1 + sin(3 * t))", 0.5 * (2 + (1 - np.cos(6)) / 3)),
        ("1e6 * (1.2 < t < 1.200001)", 1),
        ("t / (t*t - t + 1)", 1.456206),
    ],
)
def test_rates_that_change_in_time_are_followed_exactly(birth, integral):
    ends = final(el.simulate(birth_death(species(abundance=5, birth=birth), time=2, replicates=20_000)))[:, 0, 0]
    assert has_mean(ends, 5 * np.exp(integral))
    assert not has_mean(ends, 5 * np.exp(integral + 0.03))


def test_threads_and_records_change_no_bit():
    model = everything(size=30, replicates=40)
    first = el.simulate(model, threads=1)
    assert first.identical(el.simulate(model, threads=2))
    np.testing.assert_array_equal(final(first)[:3], final(el.simulate(model, replicates=3, record_every=0.01)))


def test_a_violated_bound_stops_the_run():
    model = birth_death(species(birth="1 + z**2"))
    with pytest.raises(el.InputError, match=r"species\[a\].birth: is .*, above its thinning bound"):
        ensemble.simulate(resolve(model), model.run, engine=functools.partial(BirthDeath, slack=0.2))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"death": "1 / abs(z)"}, "death: has no finite bound"),
        ({"death": "-1 - z**2"}, "death: is -1.* which this rate cannot be"),
        ({"death": "sqrt(1 - t)"}, r"death: is NaN at z = .*, t = 1"),
        ({"establishment": "2 + z**2"}, "establishment: is .* which this rate cannot be"),
    ],
)
def test_a_rate_that_cannot_be_simulated_is_named(keys, message):
    with pytest.raises(el.InputError, match=message):
        el.simulate(birth_death(species(birth=1, **keys)))


def test_runaway_growth_stops_at_the_cap():
    with pytest.raises(el.RunError, match="cap of 100,000") as stop:
        el.simulate(birth_death(species(birth=1), time=100, max_individuals=10**5))
    assert stop.value.partial.to_dataframe().time.max() == 6
