import numpy as np
import pytest
from scipy import integrate, stats

import ecolimit as el
from ibm.model.resolve import resolve
from meanfield.tendencies import Tendencies, start_of
from tests.support import final, generations, has_mean, species


@pytest.mark.parametrize(("limit", "tolerance"), [("moments", 1e-6), ("density", 1e-4)])
def test_logistic_selection_reaches_the_reference_values(limit, tolerance):
    assert final(el.solve("logistic-selection", limit))[0, 0] == pytest.approx(
        [441.49696, 1.283044, 0.402160], rel=tolerance
    )
    settled = final(el.solve("logistic-selection", limit, time=600, record_every=100))[0, 0]
    assert settled == pytest.approx([489.59431, 0, 0.1**0.5], rel=tolerance, abs=1e-6)


def test_the_map_equals_the_gaussian_recursion():
    abundance, mean, variance, n = 100.0, 2.0, 0.5, 5
    for _ in range(10 * n):
        width = n / 0.1 + 0.1  # of the brood as a function of the breeding value
        abundance *= (
            np.exp((1 - 0.002 * abundance) / n - mean**2 / (2 * (width + variance)))
            * (n / 0.1 / (width + variance)) ** 0.5
        )
        mean, variance = mean * width / (width + variance), variance * width / (width + variance) + 0.01 / n
    assert final(el.solve("logistic-selection", "map", rescale=n))[0, 0] == pytest.approx(
        [abundance, mean, variance], rel=1e-5
    )


def test_a_population_that_descends_from_the_far_tail_stays_accurate():
    model = generations(species(growth="z", mean=2, variance=0.5), competition={"strength": 0.002})
    assert final(el.solve(model, "density"))[0, 0, 1:] == pytest.approx([7.5, 0.6], rel=2e-4)


@pytest.mark.parametrize("growth", ["abs(z) < 0.5", "max(0, 1 - abs(z - 0.2))", "cos(9 * z)", "1 - z**4"])
def test_moments_average_any_formula(growth):
    community = resolve(generations(species(growth=growth, mean=0.3, mutation=0, environmental_variance=0.05)))
    tendencies, sd = Tendencies(community), 0.3**0.5
    tendencies.refine(start_of(community), 0)

    def average(factor):
        def integrand(z):
            return community.populations[0].growth(z, 0) * stats.norm.pdf(z, 0.3, sd) * factor((z - 0.3) / sd)

        return integrate.quad(integrand, -6, 6, points=[-0.8, -0.5, 0.2, 0.5, 1.2], limit=200)[0]

    expected = average(lambda u: 1), 0.25 * average(lambda u: u) / sd, 0.25**2 * average(lambda u: u * u - 1) / sd**2
    assert [each.item() for each in tendencies(start_of(community), 0)[:3]] == pytest.approx(expected, abs=1e-8)


def self_competition(**run):
    member = species(
        abundance=1000,
        variance=0.5,
        mutation=0,
        growth="0.3 - 0.005 * z**2",
        environmental_variance=0.3,
        niche={"width": 0.1},
    )
    return generations(member, competition={"strength": 1e-3, "kernel": "overlap"}, **run)


def test_self_competition_counts_once_in_the_variance_equation():
    community = resolve(self_competition())
    assert Tendencies(community)(start_of(community), 0).covariance.item() == pytest.approx(0.0387992, abs=1e-7)


def test_individuals_side_with_the_corrected_variance_equation():
    result = el.simulate(self_competition(time=0.1, rescale=20, size=10, replicates=200))
    slopes = np.diff(result.variance.values[..., 0]) / 0.1
    assert has_mean(slopes, 0.0387992)
    assert not has_mean(slopes, 0.0800983)


def competitors(width=0.4):
    return generations(
        species(
            "a",
            30,
            -0.5,
            0.3,
            0.02,
            growth="0.7 - 0.2*(z - 0.1*t)**2",
            environmental_variance=0.2,
            niche={"width": 0.1},
        ),
        species("b", 10, 0.5, 0.1, 0.01, growth="0.8 * (abs(z - 0.5) < 0.7)", niche={"width": width}),
        competition={"strength": [[0.02, 0.01], [0.015, 0.03]], "kernel": "gaussian"},
        time=3,
        rescale=2,
    )


def test_many_individuals_follow_the_map_with_a_trait_kernel():
    ends = final(el.simulate(competitors(), size=2000, replicates=16))
    assert has_mean(ends, final(el.solve(competitors(), "map"))[0])
    assert not has_mean(ends, final(el.solve(competitors(0.5), "map"))[0])


def test_the_map_tends_to_the_density_at_first_order():
    coarse, fine = (final(el.solve(competitors(), "map", rescale=n)) for n in (20, 40))
    density = final(el.solve(competitors(), "density"))
    assert 2 * fine - coarse == pytest.approx(density, rel=5e-4)
    assert coarse != pytest.approx(density, rel=5e-4)


def test_moments_and_density_start_out_alike_with_a_trait_kernel():
    start = np.column_stack([part.ravel() for part in resolve(competitors()).start()])
    moments, density = (final(el.solve(competitors(), limit, time=0.01))[0] - start for limit in ("moments", "density"))
    assert moments == pytest.approx(density, rel=0.02, abs=1e-6)  # 1% of what mutation adds


def test_the_density_keeps_measured_founders_apart():
    member = {"name": "a", "growth": "z", "initial": {"values": [0, 1, 1]}}
    assert final(el.solve(generations(member, time=1), "density"))[0, 0, :2] == pytest.approx(
        [1 + 2 * np.e, 2 * np.e / (1 + 2 * np.e)]
    )


@pytest.mark.parametrize("limit", ["moments", "density", "moment-sde"])
@pytest.mark.verify
def test_selection_without_bound_is_reported_with_what_was_solved(limit):
    model = generations(species(growth="z**2", mean=2, variance=0.5), competition={"strength": 0.002}, replicates=2)
    with pytest.raises(el.RunError, match=r"runs? away near t") as stop:
        el.solve(model, limit)
    assert stop.value.partial.to_dataframe().abundance[0] == 100


@pytest.mark.parametrize("limit", ["map", "density", "moments", "spde", "moment-sde"])
def test_an_undefined_rate_is_named_by_every_limit(limit):
    with pytest.raises(el.InputError, match=r"species\[a\].growth: is NaN"):
        el.solve(generations(species(growth="log(z)")), limit)
