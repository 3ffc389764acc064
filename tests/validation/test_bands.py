import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.support import has_chance
from validation.bands import band, wilson
from validation.distributions import distance
from validation.orders import Error, bias, fit_order


def walks(rng, replicates):
    return rng.normal(size=(replicates, 20)).cumsum(axis=1)


@pytest.mark.parametrize("two_samples", [False, True])
@pytest.mark.verify
def test_the_band_covers_all_columns_95_times_in_100(two_samples):
    rng, covered, pointwise = np.random.default_rng(0), 0, 0
    for _ in range(800):
        found = band(walks(rng, 24), walks(rng, 60) if two_samples else None)
        covered += np.all(np.abs(found.estimate) <= found.half_width)
        pointwise += np.all(np.abs(found.estimate) <= stats.t.isf(0.025, 23) * found.error)
    assert has_chance(covered, 800, 0.95)
    assert not has_chance(pointwise, 800, 0.95)


def test_a_few_equal_replicates_prove_nothing():
    assert band(np.full((3, 2), 0.1)).half_width.tolist() == [np.inf, np.inf]
    assert band(np.full((30, 2), 0.1)).half_width.tolist() == [0, 0]


@given(st.integers(0, 50), st.integers(1, 10**6))
def test_wilson_is_scipys(successes, extra):
    expected = stats.binomtest(successes, successes + extra).proportion_ci(method="wilson")
    assert wilson(successes, successes + extra) == pytest.approx(tuple(expected))


def test_the_distance_is_wassersteins_and_knows_its_noise():
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=400), rng.normal(size=900)
    found = distance(first, second + 0.5)
    assert found["value"] == pytest.approx(stats.wasserstein_distance(first, second + 0.5))
    assert 0 < found["low"] < 0.5 < found["high"]
    assert distance(first, second)["low"] == 0


def test_noise_alone_is_seldom_taken_for_a_bias():
    rng = np.random.default_rng(0)
    errors = [bias(walks(rng, 100), np.zeros((1, 20))) for _ in range(200)]
    assert sum(error.resolved for error in errors) <= 2
    shifted = bias(walks(rng, 100) + 3, np.zeros((1, 20)))
    assert shifted.resolved
    assert abs(np.log(shifted.value / 3)) < 4 * shifted.log_error


def test_no_order_is_fitted_through_unresolved_points():
    def errors(*resolved):
        return [Error(value, 0, 0, 0, 0.01, ok) for value, ok in zip([1, 0.25, 0.2], resolved, strict=True)]

    assert fit_order(np.array([1, 4, 16]), errors(True, True, False), 30)[0] == pytest.approx(1)
    assert np.isnan(fit_order(np.array([1, 4, 16]), errors(True, False, False), 30)).all()
