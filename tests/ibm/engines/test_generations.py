import numpy as np
import pytest

import ecolimit as el
from tests import twins
from tests.support import final, generations, has_mean, moves, same_distribution, species


def two_species(kernel, mutation=0.05, brood_variance=4, **run):
    niches = [{"niche": {"width": width}} if kernel == "gaussian" else {} for width in (0.1, 0.4)]
    return generations(
        species("a", 12, -0.5, 0.3, mutation, growth="0.6 - 0.3*(z - 0.2*t)**2", offspring_variance=brood_variance,
                environmental_variance=0.2, **niches[0]),
        species("b", 8, 0.5, 0.1, 0.02, growth="0.8 - abs(z - 0.5)", **niches[1]),
        competition={"strength": [[0.04, 0.01], [0.03, 0.05]], "kernel": kernel},
        **{"time": 3, "rescale": 2, "replicates": 2000} | run,
    )  # fmt: skip


@pytest.mark.parametrize("kernel", ["uniform", "gaussian"])
def test_the_engine_matches_its_twin_in_distribution(kernel):
    twin = twins.generations(two_species(kernel))
    assert same_distribution(final(el.simulate(two_species(kernel, replicates=20_000))), twin)
    for wrong in ({"mutation": 0.1}, {"brood_variance": 8}):
        assert not same_distribution(final(el.simulate(two_species(kernel, replicates=20_000, **wrong))), twin)


@pytest.mark.parametrize("kernel", ["uniform", "gaussian"])
@pytest.mark.parametrize(("size", "replicates"), [(1, 70), (5000, 1), (3000, 3)])
def test_threads_change_no_bit(kernel, size, replicates):
    model = two_species(kernel, size=size, replicates=replicates)
    first = el.simulate(model, threads=1)
    assert first.identical(el.simulate(model, threads=2))
    assert first.identical(el.simulate(model, threads=7))
    assert not first.equals(el.simulate(model, seed=2))


def patches(kernel, dispersal=0.6, correlation=0.8, **run):
    """Three patches and two traits."""
    growth = {"a": "0.6 - 0.3*z**2 + 0.2*u", "b": "0.5 - 0.2*(z - u)**2", "c": "0.2*z"}
    ways = [*moves(dispersal, 0.2, 0.1, classes="abc"), {"source": "a", "target": "c", "rate": 0.3}]
    mutation = 0.2 * np.array([[1, correlation], [correlation, 1]])
    member = species("s", {"a": 12, "b": 5}, [0.5, -0.5], [0.3, 0.1], mutation, growth=growth, transitions=ways)
    competition = {"strength": 0.04, "kernel": kernel} | ({"variance": [1, 2]} if kernel == "gaussian" else {})
    model = generations(
        member | {"environmental_variance": 0.1}, competition=competition, **{"time": 1.5, "rescale": 2} | run
    )
    return model._with(classes=["a", "b", "c"], traits=["z", "u"])


@pytest.mark.parametrize("kernel", ["uniform", "gaussian"])
@pytest.mark.verify
def test_patches_and_two_traits_match_the_twin(kernel):
    twin = twins.generations(patches(kernel, replicates=1000))
    assert same_distribution(final(el.simulate(patches(kernel, replicates=1000))), twin)
    for wrong in ({"dispersal": 0.4}, {"correlation": 0}):
        assert not same_distribution(final(el.simulate(patches(kernel, replicates=300, **wrong))), twin)


@pytest.mark.parametrize("kernel", ["uniform", "gaussian"])
@pytest.mark.verify
def test_many_individuals_in_patches_follow_the_map(kernel):
    model = patches(kernel, size=2000, replicates=12)
    run = el.simulate(model)
    assert has_mean(final(run), final(el.solve(model, "map"))[0])
    assert not has_mean(final(run), final(el.solve(patches(kernel, 0.55), "map"))[0])
    assert el.simulate(model, replicates=1, threads=2).equals(el.simulate(model, replicates=1, threads=1))


def test_a_replicate_does_not_depend_on_the_others_or_on_what_is_recorded():
    few, many = el.simulate(two_species("gaussian", replicates=3)), el.simulate(two_species("gaussian", record_every=3))
    np.testing.assert_array_equal(final(few), final(many)[:3])


@pytest.mark.parametrize(("include_self", "rivals"), [(False, 0), (True, 1)])
def test_a_lone_individual_competes_with_itself_only_on_request(include_self, rivals):
    competition = {"strength": 0.5, "kernel": "gaussian", "variance": 1, "include_self": include_self}
    young = final(
        el.simulate(generations(species(abundance=1, growth=0), competition=competition, time=1, replicates=5000))
    )
    assert has_mean(young[:, 0, 0], np.exp(-0.5 * rivals))
    assert not has_mean(young[:, 0, 0], np.exp(-0.5 * (1 - rivals)))


def test_measured_founders_are_the_measurements():
    values = np.array([1.0, 2.0, 4.0, 9.0])
    measured = el.Species(name="a", growth=0, initial=el.Initial(values=values))
    start = el.simulate(generations(measured, time=1, size=3, replicates=2)).isel(
        time=0, snapshot=0, species=0, replicate=1
    )
    assert (start.abundance, start["mean"], start.variance) == (4, 4, values.var())
    assert sorted(start.breeding_value.dropna("individual")) == sorted([*values] * 3)


def test_extinction_is_a_result():
    end = final(el.simulate(generations(species(growth=-5), time=10)))
    assert np.all(end[..., 0] == 0)
    assert np.isnan(end[..., 1:]).all()


def test_runaway_growth_stops_at_the_cap_and_keeps_its_records():
    model = generations(species(growth=1), time=100, max_individuals=10**5)
    kept = []
    for threads in (1, 2):
        with pytest.raises(el.RunError, match=r"cap of 100,000 individuals.*max_individuals") as stop:
            el.simulate(model, threads=threads)
        kept.append(stop.value.partial.to_dataframe())
    assert kept[0].equals(kept[1])
    assert kept[0].time.tolist() == list(range(len(kept[0])))
    assert 1e5 / 3 < kept[0].abundance.iloc[-1] <= 1e5


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"growth": "sqrt(2 - t) - 1"}, r"species\[a\].growth: is NaN at z = .*, t = 3.*Guard it"),
        ({"growth": "t", "offspring_variance": 2}, r"offspring_variance: 2 is below the mean brood, 2.718, at t = 1"),
    ],
)
def test_a_rate_that_goes_wrong_is_named(keys, message):
    with pytest.raises(el.InputError, match=message):
        el.simulate(generations(species(**keys)))
