import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import ecolimit as el
from experiments.common import varied
from tests.support import sexual, species

# By time: total abundance, density and variance at 0, and where the density is 0.5 (Shirani & Miller 2021, 4.1).
REFERENCE = {
    4: (25.5310, 1.05566, 0.94376, 12.5151),
    8: (48.6429, 1.06375, 1.05574, 23.9256),
    12: (68.6252, 1.07060, 1.19731, 33.8992),
}


def with_space(model, **keys):
    return varied(el.load(model), space=keys)


def test_the_reference_values_at_default_settings():
    solved = el.solve("range-expansion", "moments", time=12)
    fronts = el.ranges(solved, level=0.5).range_high
    for time, expected in REFERENCE.items():
        own = solved.sel(time=time).squeeze()
        middle = (np.interp(0, own.x, own[name]) for name in ("local_density", "local_variance"))
        assert [own.abundance.item(), *middle, fronts.sel(time=time).item()] == pytest.approx(expected, rel=5e-4)


@pytest.mark.parametrize("limit", ["moments", "density"])
def test_the_solver_is_of_second_order(limit):
    def measured(step):
        own = el.solve(with_space("range-expansion", step=step), limit, time=4, record_every=4)[{"time": -1}].squeeze()
        return np.array([own.abundance, CubicSpline(own.x, own.local_variance.fillna(0))(0)])

    coarse, middle, fine = map(measured, (0.1, 0.05, 0.025))
    assert np.log2((coarse - middle) / (middle - fine)) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(("gradient", "density", "variance"), [(0.2, 1.086402, 1.544099), (2, 1.062503, 7.427958)])
def test_the_plateau(gradient, density, variance):
    model = with_space(el.load("range-expansion", gradient=gradient, slope=0.9), x=[-80, 80])
    solved = el.solve(model, "moments", time=100, record_every=50)
    found, middle = el.ranges(solved).findings["species"]["focal"]["plateau"], solved.sel(x=0, method="nearest")
    assert [found["density"], found["variance"]] == pytest.approx([density, variance], abs=1e-6)
    assert found["critical_gradient"] == pytest.approx(6.325, abs=5e-4)
    assert [middle.local_density[0, -1, 0], middle.local_variance[0, -1, 0]] == pytest.approx(
        [density, variance], rel=1e-3
    )


@pytest.mark.verify
@pytest.mark.parametrize(("selection", "lives"), [(0.6, True), (0.65, False)])
def test_fluctuation_kills_where_a_rare_population_on_an_endless_gradient_shrinks(selection, lives):
    """Gene flow holds v at sqrt(2 D / S) times the gradient. In each half period the lag decays at the rate S v."""
    variance = (2 / selection) ** 0.5 * 0.2
    rate = selection * variance
    lag = 2.5 * (1 + np.tanh(rate / 2))
    growth = 2 - selection / 2 * (variance + lag**2 * -np.expm1(-2 * rate) / (2 * rate))
    total = el.solve(
        "climate-fluctuation", "moments", parameters={"S": selection}, time=300, record_every=100
    ).abundance
    assert (growth > 0) == (total[0, 3, 0] > total[0, 2, 0]) == lives
    assert total[0, 3, 0] > 0.3 if lives else total[0, 3, 0] < 1e-6


def test_fixed_variance_has_the_papers_plateau_and_fishers_speed():
    solved = el.solve("range-expansion", "fixed-variance", time=12)
    assert solved.local_density.sel(x=0, method="nearest")[0, -1, 0] == pytest.approx(1.062, abs=5e-4)
    flat = with_space(el.load("range-expansion", gradient=0), x=[-150, 150])
    speed = el.ranges(el.solve(flat, "fixed-variance", time=45)).speed.item()
    # The founders' tail falls as exp(-k x) with k = 1/sqrt(2), so the speed is D k + (R - S v / 2) / k.
    assert speed == pytest.approx(0.5**0.5 + 1.9 * 2**0.5, rel=1e-3)


@pytest.mark.parametrize(("gradient", "persists"), [(6.0, True), (6.7, False)])
def test_a_species_dies_out_beyond_the_critical_gradient_and_stays_regular(gradient, persists):
    model = with_space(el.load("range-expansion", gradient=gradient, slope=1), step=0.1, x=[-300, 300])
    solved = el.solve(model, "moments", time=150, record_every=50)
    assert (solved.abundance[0, -1, 0] > solved.abundance[0, -2, 0]) == persists
    assert np.isfinite(solved.variance).all() and (solved.abundance > 0).all()


CASES = {
    "generations": [
        species("a", 2, 0.4, growth="1 - 0.3 * z^4 + sin(t)", environmental_variance=0.1, niche={"width": 0.3}),
        species("b", 1, -0.3, growth="1 - 0.2 * (z - 1)^2", niche={"width": 0.8}),
    ],
    "birth-death": [
        species("a", 2, 0.4, birth="1 + 0.5 * tanh(z)", death="0.2 * z^2", niche={"width": 0.3}),
        sexual(
            "b",
            1,
            segregation_variance=0.1,
            birth="1.5 * exp(-z^2 / 4)",
            establishment="exp(-(z - 1)^2 / 9)",
            niche={"width": 0.8},
        ),
    ],
}


@pytest.mark.parametrize("limit", ["moments", "fixed-variance", "no-variance", "density"])
@pytest.mark.parametrize("life_cycle", CASES)
def test_an_even_habitat_gives_the_well_mixed_limit(life_cycle, limit):
    competition = {"strength": 0.3, "kernel": "shifted", "asymmetry": 0.5}
    given = {"life_cycle": life_cycle, "species": CASES[life_cycle], "competition": competition, "run": {"time": 3}}
    mixed = el.solve(el.Model(**given), limit)
    even = el.solve(el.Model(**given, space={"x": [0, 1], "radius": 0.2, "step": 0.02, "spacing": 0.25}), limit)
    for name in ("abundance", "mean", "variance"):
        assert even[name].values == pytest.approx(mixed[name].values, rel=2e-3, abs=1e-3)


def test_a_rectangle_that_is_even_along_y_gives_the_line():
    line = with_space(el.load("range-limits", R1=2.5), step=0.1, spacing=0.5)
    first, second = (
        el.solve(each, "moments", time=6) for each in (line, with_space(line, y=[0, 2], mating_radius=0.5))
    )
    assert second.local_density.values[..., 1] == pytest.approx(first.local_density.values, abs=1e-9)


@pytest.mark.parametrize("limit", ["moments", "density"])
def test_absorbing_edges_have_the_critical_patch_size(limit):
    """Skellam (1951): a rare population in a patch of length L grows at r - D (pi / L)^2."""
    member = {"name": "a", "growth": 1, "initial": {"density": "sin(pi * x / 4)"}, "dispersal": {"diffusion": 2}}
    model = el.Model(
        life_cycle="generations", space={"x": [0, 4], "radius": 0.5, "edges": "absorbing"}, species=[member]
    )
    totals = el.solve(model, limit, time=3).abundance.values.ravel()
    assert np.diff(np.log(totals)) == pytest.approx(1 - 2 * (np.pi / 4) ** 2, abs=1e-4)


@pytest.mark.verify
def test_diffusion_evens_a_population_out_and_a_kernel_gathers_it():
    for dispersal, slope in (({"diffusion": "x"}, 0), ({"variance": "x"}, -1)):
        member = {"name": "a", "growth": 0, "initial": {"density": "x"}, "dispersal": dispersal}
        model = el.Model(life_cycle="generations", space={"x": [1, 3], "radius": 0.5, "step": 0.02}, species=[member])
        end = el.solve(model, "moments", time=8)[{"time": -1}].squeeze()
        assert end.abundance == pytest.approx(4)
        assert np.polyfit(np.log(end.x), np.log(end.local_density), 1)[0] == pytest.approx(slope, abs=1e-3)
