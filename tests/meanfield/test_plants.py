import numpy as np
import pytest

import ecolimit as el
from ibm.model.resolve import resolve
from meanfield.plants import Year
from tests.support import final, has_mean, plant, plants


def test_sedgwick_follows_the_reference_trajectory():
    assert final(el.solve("sedgwick", "map"))[0, :, 0] == pytest.approx([15887.643, 2560.0890, 0.06854446], rel=1e-7)


@pytest.mark.parametrize(
    ("scenario", "parameters", "resident", "factor"),
    [
        ("plant-sensitivity", {"spread1": 0, "spread2": 0}, 181.8182, 0.942857),
        ("plant-sensitivity", {}, 256.6155, 0.900647),
        ("plant-niches", {"niche_var": 0}, 250, 1.728351),
        ("plant-niches", {"niche_var": 0.1}, 298.2587, 1.590371),
        ("plant-niches", {"niche_var": 0.25}, 364.1092, 1.458760),
    ],
)
def test_equilibria_and_growth_factors_are_the_reference_values(scenario, parameters, resident, factor):
    found = el.coexistence(scenario, parameters=parameters)
    assert (found.alone.values[0], found.growth_factor.values[0, 1]) == pytest.approx((resident, factor), rel=1e-6)


def test_the_expected_root_needs_the_total_variance():
    root = el.coexistence("plant-invasion", parameters={"lam_var": 0.9}).expected_root.sel(seeds=10).values[0, 1]
    assert root == pytest.approx(3.8359, abs=5e-5)
    halved = {"distribution": "gamma", "mean": 1.5, "variance": 0.9 / 4}  # by the resident's crowding
    roots = np.sqrt(
        final(el.simulate(plants(plant(abundance=10, fecundity=halved), time=1, replicates=50_000)))[:, 0, 0]
    )
    assert has_mean(roots, root)
    assert not has_mean(roots, 3.8681)


def test_the_small_variance_approximation_errs_by_the_square_of_the_variance():
    def error(spread):
        found = el.coexistence("plant-sensitivity", parameters={"spread1": spread, "spread2": spread})
        return (found.small_variance - found.growth_factor).values[0, 1]

    assert error(0.001) / error(0.0005) == pytest.approx(16, rel=0.02)


def test_mean_and_variance_effects_of_niche_variation():
    found = el.coexistence("plant-niches").isel(resident=0, invader=1)
    at_means = 3 / (1 + 2 * np.exp(-1 / (2 * (0.5 + 2 * 0.1))))
    assert float(found.no_variation + found.mean_effect) == pytest.approx(at_means)
    assert float(found.variance_effect) == pytest.approx(1.590371 - at_means, abs=1e-6)


def test_niche_and_fitness_differences_are_the_classical_ones_without_variation():
    found, community = el.coexistence("sedgwick"), resolve(el.load("sedgwick"))
    a, year = community.strength, Year(community)
    seeds = (
        np.array([1367.183077, 3303.355119, 1457.583011])
        * year.germination
        / (1 - (1 - year.germination) * year.survival)
    )
    assert found.niche_difference.values[0, 1] == pytest.approx(1 - np.sqrt(a[0, 1] * a[1, 0] / (a[0, 0] * a[1, 1])))
    ratio = (seeds[1] - 1) / (seeds[0] - 1) * np.sqrt(a[0, 1] * a[0, 0] / (a[1, 1] * a[1, 0]))
    assert found.fitness_ratio.values[0, 1] == pytest.approx(ratio)
    others = ~np.eye(3, dtype=bool)
    assert ((found.fitness_ratio > 1 - found.niche_difference) == (found.growth_factor > 1)).values[others].all()


def test_isoclines_are_where_a_species_is_steady():
    found, year = el.coexistence("plant-niches"), Year(resolve(el.load("plant-niches")))
    for s in range(2):
        assert year.growth_factors(found.isocline.values[s])[:, s] == pytest.approx(1)
    assert year.growth_factors(found.equilibrium.values) == pytest.approx(1)
    assert found.equilibrium.min() > 0


def test_rows_of_measured_strengths_stay_together():
    intra, inter = [0.01, 0.05, 0.002], [0.04, 0.001, 0.02]
    strength = {k: {"distribution": "measured", "values": v} for k, v in (("intra", intra), ("inter", inter))}
    model = plants(
        plant("a", 100, fecundity=3),
        plant("b", 50, fecundity=3),
        competition={"strength": strength, "correlation": "rows"},
        time=1,
    )
    expected = 100 * np.mean(3 / (1 + 100 * np.array(intra) + 50 * np.array(inter)))
    assert final(el.solve(model))[0, 0, 0] == pytest.approx(expected)
    assert has_mean(final(el.simulate(model, size=1000))[:, 0, 0], expected)


def test_a_limit_that_does_not_apply_is_refused_with_the_reason():
    with pytest.raises(el.InputError, match=r"'moments' does not apply, because .* Choose from: map"):
        el.solve("sedgwick", "moments")
