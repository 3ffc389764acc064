import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import ecolimit as el
from ibm.model.resolve import resolve
from meanfield.mutation import mutation_factors
from meanfield.tendencies import Tendencies, start_of
from tests.support import MISS, birth_death, everything, final, generations, has_mean, moves, species


@pytest.mark.parametrize("traits", [1, 2])
@pytest.mark.verify
def test_many_individuals_follow_the_density(traits):
    run, limit = (
        el.simulate(everything(traits=traits, size=2000, replicates=16)),
        el.solve(everything(traits=traits), "density"),
    )
    assert has_mean(final(run), final(limit)[0])
    assert has_mean(run.level.values[:, -1], limit.level.values[0, -1])
    assert not has_mean(final(run), final(el.solve(everything(0.85, traits=traits), "density"))[0])


@pytest.mark.parametrize("traits", [1, 2])
def test_every_term_of_the_moment_equations_is_the_densitys(traits):
    """From a normal start the closure is exact, so the two change at the same rate."""
    model = everything(traits=traits, time=1e-4)
    density, moments = (el.solve(model, limit) for limit in ("density", "moments"))
    slopes = (final(density) - final(density.isel(time=[0])))[0] / 1e-4
    assert (final(moments) - final(moments.isel(time=[0])))[0] / 1e-4 == pytest.approx(slopes, rel=2e-3, abs=2e-4)
    terms = el.moment_terms(moments).contribution.isel(time=0, species=0)
    assert terms.sum(["process", "term"]).values == pytest.approx(slopes, rel=2e-3, abs=2e-4)
    assert (abs(terms).max(["class", "observable", "process"]) > 1e-3).all()


def test_the_terms_of_two_patches_are_those_of_the_paper(tmp_path):
    result = el.solve("two-patch", "moments", parameters={"D": 0.1})
    terms = el.moment_terms(result)
    (near, far), (mean, other), (variance, theirs) = final(result)[0].T
    found = terms.contribution.sel(time=20, species="consumer").isel({"class": 0}).to_series()
    assert found["mean", "death", "directional selection"] == pytest.approx(-2 * variance * (mean + 0.7) / 4)
    assert found["mean", "arrival", "mean flow"] == pytest.approx(far / near * 0.1 * (other - mean))
    assert found["variance", "arrival", "variance flow"] == pytest.approx(far / near * 0.1 * (theirs - variance))
    assert found["variance", "arrival", "between to within"] == pytest.approx(far / near * 0.1 * (other - mean) ** 2)
    assert found["variance", "birth", "mutation"] == pytest.approx(1e-4)
    terms.save(tmp_path)


@pytest.mark.parametrize("limit", ["moments", "density", "no-variance"])
def test_an_empty_class_fills_as_the_linear_equations_say(limit):
    member = species("s", {"a": 1}, birth={"b": 2}, born_into="a", death={"b": 0.3}, transitions=moves(0.5))
    found = final(el.solve(birth_death(member, time=3)._with(classes=["a", "b", "c"]), limit))[0, :, 0]
    assert found == pytest.approx([*linalg.expm(3 * np.array([[-0.5, 2], [0.5, -0.3]]))[:, 0], 0], rel=1e-4)


@pytest.mark.parametrize("limit", ["moments", "density"])
def test_immigrants_fill_an_empty_habitat(limit):
    member = species(abundance=0, birth=0, death=0.5, immigration={"rate": 2, "mean": 3, "variance": 0.2})
    assert final(el.solve(birth_death(member, time=2), limit))[0, 0] == pytest.approx(
        [4 * (1 - np.exp(-1)), 3, 0.2], rel=1e-4
    )


@pytest.mark.parametrize("limit", ["moments", "density", "moment-sde"])
def test_a_brief_pulse_of_immigrants_is_not_stepped_over(limit):
    member = species(abundance=0, birth=0, death=0.5, immigration={"rate": "1e6 * (1.2 < t < 1.200002)", "mean": 3})
    found = final(el.solve(birth_death(member, time=2, size=1e12, replicates=1), limit))[0, 0]
    assert found == pytest.approx([2 * np.exp(-0.4), 3, 0], rel=1e-4, abs=1e-7)


def test_a_sharp_chance_of_establishing_selects_among_newborns():
    community = resolve(birth_death(species(abundance=1, variance=0.2, mutation=0.05, birth=2, establishment="z > 0")))
    change, newborn = Tendencies(community)(start_of(community), 0), stats.halfnorm(0, 0.5)
    assert [each.item() for each in change[:3]] == pytest.approx([1, newborn.mean(), newborn.moment(2) - 0.2], rel=1e-6)


def test_three_traits_under_quadratic_selection_stay_exactly_normal():
    covariance, curvature = (
        np.array([[0.5, 0.2, 0], [0.2, 0.4, -0.1], [0, -0.1, 0.3]]),
        np.array([[1, -1, 0], [-1, 1, 0], [0, 0, 2]]),
    )
    member = species(mean=[1, 0, -1], variance=covariance, mutation=0, growth="0.5 - (a - b)**2 / 2 - c**2")
    model = generations(member, time=2)._with(traits=["a", "b", "c"])
    after = np.linalg.inv(np.linalg.inv(covariance) + 2 * curvature)
    end = el.solve(model, "moments").isel(replicate=0, time=-1, species=0)
    assert [float(end[k]) for k in ("mean", "mean_b", "mean_c")] == pytest.approx(
        after @ np.linalg.solve(covariance, [1, 0, -1])
    )
    assert [float(end[k]) for k in ("variance_c", "covariance_a_c")] == pytest.approx(after[2, [2, 0]])
    with pytest.raises(el.InputError, match="more than two traits"):
        el.solve(model, "density")


def test_no_variance_is_classical_competition():
    members = (species(name, 1, mean, birth=1, death="z**2 / 9") for name, mean in (("a", -1), ("b", 0.5)))
    model = birth_death(*members, competition={"strength": 1, "kernel": "gaussian", "variance": 1}, time=100)
    overlap = np.exp(-(1.5**2) / 2)
    expected = np.linalg.solve([[1, overlap], [overlap, 1]], [1 - 1 / 9, 1 - 0.25 / 9])
    assert final(el.solve(model, "no-variance"))[0] == pytest.approx(np.c_[expected, [-1, 0.5], [0, 0]])


def same_spread(first, second):
    """Welch's test on squared deviations."""
    squares = [(each - each.mean(axis=0)).reshape(len(each), -1) ** 2 for each in (first, second)]
    return stats.ttest_ind(*squares, equal_var=False).pvalue.min() > MISS / squares[0].shape[1]


@pytest.mark.parametrize(
    "keys",
    [
        {"birth": 1, "death": 0.8, "transitions": moves(0.5, 0.2)},
        {
            "birth": {"b": "food"},
            "born_into": "a",
            "death": 0.3,
            "transitions": moves(0.6),
            "uptake": {"food": "food / 4"},
        },
    ],
)
@pytest.mark.verify
def test_the_moment_sde_scatters_as_structured_individuals_do(keys):
    model = birth_death(species(abundance=1, **keys), time=2, size=400, replicates=3000)
    model = model._with(classes=["a", "b"], resources=[{"name": "food", "initial": 1, "supply": "1.5 - food"}])

    def ends(result):
        return np.c_[final(result).reshape(3000, -1), result.level.values[:, -1]]

    individuals = ends(el.simulate(model))
    assert same_spread(ends(el.solve(model, "moment-sde")), individuals)
    assert not same_spread(ends(el.solve(model, "moment-sde", size=300)), individuals)


def test_drift_in_two_traits_scatters_their_covariance():
    def ends(result):
        return final(result)[:, 0]

    member = species(abundance=1, variance=[[0.5, 0.3], [0.3, 0.4]], mutation=0, birth=1, death=1)
    model = birth_death(member, time=2, size=500, replicates=3000)._with(traits=["z", "u"])
    individuals = ends(el.simulate(model))
    assert same_spread(ends(el.solve(model, "moment-sde")), individuals)
    assert not same_spread(ends(el.solve(model, "moment-sde", size=380)), individuals)


@pytest.mark.verify
def test_the_moment_sde_survives_a_handful_of_individuals():
    result = el.solve("stages-and-resources", "moment-sde", size=2, replicates=200, time=10)
    alive = result.class_abundance.values > 0
    assert 0 < (result.abundance[:, -1] == 0).sum() < 200
    assert np.all(result.class_variance.values[alive] >= -1e-12)
    assert np.isfinite(result.class_mean.values[alive]).all()


@pytest.mark.parametrize("limit", ["moments", "moment-sde"])
def test_a_class_stays_empty_until_its_way_in_opens(limit):
    member = species("s", {"a": 50}, birth=1, death="z**2", transitions=moves("t > 1"))
    model = birth_death(member, competition={"strength": 0.01}, time=3, size=3, replicates=200)._with(
        classes=["a", "b"]
    )
    late = el.solve(model, limit).sel({"class": "b"})
    assert not late.class_abundance.sel(time=[0, 1]).any()
    assert (late.class_abundance.sel(time=3) > 10).all()
    assert (abs(late.class_mean.sel(time=3)) < 1).all()


@pytest.mark.parametrize("rate", ["20 * (t > 1)", "max(0, t - 1)", "t**3"])
@pytest.mark.verify
def test_immigrants_of_one_value_found_a_population_that_then_varies(rate):
    member = species(abundance=0, birth=0.2, death="0.5 + z**2 / 4", immigration={"rate": rate, "mean": 1})
    moments, density = (final(el.solve(birth_death(member, time=3), limit)) for limit in ("moments", "density"))
    assert moments == pytest.approx(density, rel=0.02)


def test_uptake_that_outlasts_its_resource_is_refused():
    model = birth_death(species(birth=0, uptake={"food": 1}))._with(resources=[{"name": "food", "initial": 1}])
    for limit in ("moments", "density"):
        with pytest.raises(el.InputError, match=r"resources\[food\]: is driven below 0"):
            el.solve(model, limit)


@given(st.floats(0.2, 3), st.floats(0.2, 3), st.floats(-0.95, 0.95))
def test_mutation_on_a_plane_has_exactly_its_covariance(first, second, correlation):
    covariance = np.array(
        [[first, correlation * (first * second) ** 0.5], [correlation * (first * second) ** 0.5, second]]
    )
    masses = np.eye(1, 61 * 61, 61 * 30 + 30)[0]
    for factor in mutation_factors(covariance, (61, 61)):
        masses = factor @ masses
    assert masses.min() >= 0
    assert np.cov(np.indices((61, 61)).reshape(2, -1), aweights=masses, ddof=0) == pytest.approx(covariance, abs=1e-4)
