import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ibm.model.resolve import resolve
from ibm.numerics.field import convolve, deposit, gather, lay_out, lay_rows, new_field, refit
from tests import twins
from tests.support import generations, species


@numba.njit
def _crowding(field, traits, edges, out):
    if not lay_out(field, traits.min(), traits.max(), traits.size):
        return False
    for s in range(edges.size - 1):
        deposit(field, s, traits[edges[s] : edges[s + 1]], traits)
    convolve(field)
    for s in range(edges.size - 1):
        gather(field, s, traits[edges[s] : edges[s + 1]], traits, out[edges[s] : edges[s + 1]])
    return True


def grid_and_exact(groups, widths, include_self=False):
    members = [species(str(k), growth=0, niche={"width": width}) for k, width in enumerate(widths)]
    strength = [[1, 0.3], [0.8, 1]] if len(widths) == 2 else 1
    community = resolve(
        generations(*members, competition={"strength": strength, "kernel": "gaussian", "include_self": include_self})
    )
    field, traits = new_field(community, 1.0, True), np.concatenate(groups)
    edges, out = np.cumsum([0, *map(len, groups)]), np.empty(traits.size)
    while not _crowding(field, traits, edges, out):
        refit(field, traits)
    return out, np.concatenate(twins.crowding(community, groups, 1.0))


@pytest.mark.parametrize("widths", [(0.125, 0.125), (1e-6, 1e-6), (1e-3, 2.0), (100.0, 30.0)])
@pytest.mark.parametrize("outliers", [(), (4.5, -7.0), (1e3, 1e3 + 1e-3, -1e6)])
@pytest.mark.parametrize("include_self", [False, True])
def test_the_grid_is_within_its_bound_of_the_exact_sum(widths, outliers, include_self):
    rng = np.random.default_rng(0)
    found, exact = grid_and_exact(
        [np.r_[rng.normal(0, 0.5, 800), outliers], rng.normal(1, 0.1, 300)], widths, include_self
    )
    assert np.all(np.abs(found - exact) <= 1e-3 * exact + 1e-5 * (not include_self))


@given(st.lists(st.floats(-50, 50), min_size=1, max_size=20), st.floats(1e-5, 10))
def test_the_bound_holds_for_any_few_individuals(traits, width):
    found, exact = grid_and_exact([np.array(traits)], [width])
    assert np.all(np.abs(found - exact) <= 1e-3 * exact + 1e-5)


@numba.njit
def _on_a_plane(field, traits, out):
    lay_rows(field, traits[1].min(), traits[1].max())
    if not lay_out(field, traits[0].min(), traits[0].max(), out.size):
        return False
    deposit(field, 0, traits[0], traits[1])
    convolve(field)
    gather(field, 0, traits[0], traits[1], out)
    return True


def test_the_bound_holds_for_two_traits():
    model = generations(species(growth=0), competition={"strength": 1, "kernel": "gaussian", "variance": [0.1, 2]})
    community, rng = resolve(model._with(traits=["z", "u"])), np.random.default_rng(0)
    field, traits, found = new_field(community, 1.0, True), np.c_[rng.normal(size=(2, 999)), [500, 9]], np.empty(1000)
    while not _on_a_plane(field, traits, found):
        refit(field, traits[0])
    exact = twins.crowding(community, [traits.T], 1.0)[0]
    assert np.all(np.abs(found - exact) <= 1e-3 * exact + 1e-5)


def test_the_bound_rejects_a_kernel_that_is_slightly_too_wide():
    traits = [np.random.default_rng(0).normal(0, 0.5, 500)]
    found, exact = grid_and_exact(traits, [0.126])[0], grid_and_exact(traits, [0.125])[1]
    assert not np.all(np.abs(found - exact) <= 1e-3 * exact + 1e-5)
