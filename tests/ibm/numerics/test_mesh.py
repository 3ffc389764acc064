import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ecolimit as el
from ibm.model.resolve import resolve
from ibm.numerics import mesh as m
from ibm.numerics.jit import entry
from tests.support import species


@entry
def lay(mesh, low, high):
    return m.lay_traits(mesh, low, high)


@entry
def feel(mesh, values, out):
    m.deposit(mesh, 0, values, values[mesh.axes[2].row], 0, out.size)
    m.convolve(mesh)
    m.gather(mesh, 0, values, out)


def on_mesh(values, radius, edge, asymmetry):
    axes = dict(zip("xy", ([-1, 3], [0, 2])[: len(values) - 1], strict=False))
    kernel = {} if asymmetry is None else {"kernel": "shifted", "variance": 0.5, "asymmetry": asymmetry}
    model = el.Model(
        life_cycle="generations",
        space={**axes, "radius": radius, "edges": edge},
        species=[species(growth=0)],
        competition={"strength": 1} | kernel,
    )
    mesh, out = m.new_mesh(resolve(model), 1.0), np.zeros(values.shape[1])
    while kernel and not lay(mesh, values[0].min(), values[0].max()):
        m.make_room(mesh)
    feel(mesh, values, out)
    return out


def by_pairs(values, radius, edge, asymmetry):
    """With eq. 23 of Shirani & Miller (2021) for a niche width of 0.25. Also returns the effect of one twin."""
    apart = values[0][:, None] - values[0]
    effects = 1.0 if asymmetry is None else np.exp(0.25 * asymmetry**2 - (apart + 0.5 * asymmetry) ** 2)
    peak = 1.0 if asymmetry is None else np.exp(0.25 * asymmetry**2)
    for places, (low, length) in zip(values[1:], ((-1, 4), (0, 2)), strict=False):
        turns = np.arange(-8, 9)[:, None] * length
        images = places + turns if edge == "periodic" else np.r_[places + 2 * turns, 2 * low - places + 2 * turns]
        effects = effects * np.exp(-(((places[:, None, None] - images) / radius) ** 2) / 2).sum(axis=1)
        effects, peak = (each / np.sqrt(2 * np.pi) / radius for each in (effects, peak))
    return effects.sum(axis=1) - effects.diagonal(), peak


def scattered(seed, axes, count=150):
    rng = np.random.default_rng(seed)
    values = np.array([rng.normal(0, 1, count), -1 + 4 * rng.beta(0.5, 0.8, count), 2 * rng.random(count)])
    values[1:, :2] = [[-1, 3], [2, 0]]
    return values[: 1 + axes]


@settings(max_examples=60)
@given(
    st.integers(0, 999),
    st.sampled_from([1, 2]),
    st.sampled_from([0.07, 0.3, 0.95, 1.9, 3.0]),
    st.sampled_from(["reflecting", "periodic", "absorbing"]),
    st.sampled_from([None, 0, 0.8]),
)
def test_local_density_matches_the_sum_over_pairs(seed, axes, radius, edge, asymmetry):
    values = scattered(seed, axes)
    exact, twin = by_pairs(values, radius, edge, asymmetry)
    assert np.all(np.abs(on_mesh(values, radius, edge, asymmetry) - exact) <= 3e-3 * (exact + twin))


def test_the_sum_tells_a_torus_from_a_box():
    values = scattered(1, 2)
    assert on_mesh(values, 0.3, "periodic", None) != pytest.approx(
        by_pairs(values, 0.3, "reflecting", None)[0], rel=0.1
    )


@pytest.mark.parametrize("radius", [0.2, 0.95])
def test_crowding_on_a_torus_does_not_depend_on_translation(radius):
    values = scattered(2, 2)
    moved = np.array([values[0], (values[1] + 2.37) % 4 - 1, (values[2] + 0.61) % 2])
    first, second = (on_mesh(each, radius, "periodic", 0) for each in (values, moved))
    assert np.all(np.abs(first - second) <= 6e-3 * (first + by_pairs(values, radius, "periodic", 0)[1]))
