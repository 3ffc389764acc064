import numpy as np
import pytest
from scipy import integrate, stats

import ecolimit as el
from ibm.model.records import Moments
from ibm.model.resolve import resolve
from meanfield.interactions import interactions
from tests.support import generations, species


def test_coefficients_and_gradients_account_for_the_dynamics():
    members = [
        species(
            name, abundance, mean, variance, 0, growth=0.8, environmental_variance=0.1, niche={"width": width, "use": 2}
        )
        for name, abundance, mean, variance, width in [("a", 30, -0.5, 0.3, 0.1), ("b", 10, 0.4, 0.2, 0.5)]
    ]
    model = generations(*members, competition={"strength": 0.01, "kernel": "overlap"}, time=1e-4)
    result = el.solve(model, "density")
    found, start = el.interactions(result, time=0), result.isel(replicate=0, time=0)
    slope = {name: np.diff(result[name].values[0], axis=0)[0] / 1e-4 for name in ("abundance", "mean", "variance")}
    abundance, variance = start.abundance.values, start.variance.values
    assert slope["abundance"] == pytest.approx(0.8 * abundance * (1 - found.competition.values @ abundance), rel=1e-3)
    assert slope["mean"] == pytest.approx(variance * found.linear_gradient.values.sum(axis=1), rel=1e-3)
    assert slope["variance"] == pytest.approx(variance**2 * found.quadratic_gradient.values.sum(axis=1), rel=1e-3)
    selection = np.abs(found.linear_gradient.values) + np.abs(found.quadratic_gradient.values)
    assert found.coevolution.values[0, 1] == pytest.approx(selection[0, 1] * selection[1, 0])


def test_covariances_are_the_reference_values():
    found = el.interaction_covariances(strength=1, precision=0.1, variance_of_means=10, abundance=1, growth=1)
    assert found == pytest.approx(
        {"linear_gradient": 0, "absolute_linear_gradient": 4.28763e-5, "quadratic_gradient": 2.502187e-4}, rel=2e-6
    )


def test_covariances_equal_quadrature_of_the_pairwise_tables():
    member = species(copies=2, growth=0.7, niche={"width": 0.5, "use": 1.3})
    community = resolve(generations(member, competition={"strength": 0.2, "kernel": "overlap"}))
    distances = np.linspace(0, 16, 401)
    tables = [
        interactions(community, Moments(np.full(2, 5.0), np.array([[d], [0]]), np.full((2, 1, 1), 1.5), np.zeros(0)), 0)
        for d in distances
    ]

    def average(values):
        return integrate.simpson(2 * values * stats.norm.pdf(distances, 0, 6**0.5), x=distances)

    alpha, beta, gamma = (
        np.array([t[k].values[0, 1] for t in tables]) for k in ("competition", "linear_gradient", "quadratic_gradient")
    )
    found = el.interaction_covariances(
        strength=0.2, precision=0.25, variance_of_means=3, abundance=5, growth=0.7, use=1.3
    )
    for name, gradient in (("absolute_linear_gradient", beta), ("quadratic_gradient", gamma)):
        assert found[name] == pytest.approx(average(alpha * gradient) - average(alpha) * average(gradient), rel=1e-4)
