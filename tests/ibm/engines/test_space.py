import numpy as np
import pytest

import ecolimit as el
from experiments.common import varied
from tests.support import has_mean, same_distribution, sexual, species, tracks

RATES = {
    "generations": {"growth": "0.8 - 0.3 * (z - 0.3 * x)^2 + 0.2 * sin(2 * t)"},
    "birth-death": {"birth": "1 + 0.3 * tanh(z)", "death": "0.2 + 0.3 * (z - 0.3 * x)^2 + 0.1 * sin(2 * t)"},
    "annual-plant": {"fecundity": "3 * exp(-0.3 * (z - 0.3 * x)^2)", "germination": 0.7, "seed_survival": 0.6},
}
CLINE = {"density": "exp(-(x - 1)^2 / 4)", "mean": "0.2 * x", "variance": "0.3 + 0.02 * x"}
MOVES = {
    "absorbed diffusion": ("absorbing", {"diffusion": 0.3}),
    "absorbed kernel": ("absorbing", {"variance": 0.6}),
    "laplace": ("periodic", {"variance": 0.6, "kernel": "laplace"}),
    "varying diffusion": ("reflecting", {"diffusion": "0.1 + 0.1 * x"}),
    "varying kernel": ("reflecting", {"variance": "0.2 + 0.2 * x"}),
}


def on_a_line(life_cycle, member, edges="reflecting", competition=None, **space):
    return el.Model(
        life_cycle=life_cycle,
        space={"x": [0, 5], "radius": 0.4, "edges": edges} | space,
        species=[member | RATES[life_cycle]],
        competition={"strength": 0.6} | (competition or {}),
        run={"time": 2},
    )


@pytest.mark.parametrize("moves", MOVES)
@pytest.mark.parametrize("life_cycle", RATES)
@pytest.mark.verify
def test_moves_and_edges_lead_to_the_exact_limit(life_cycle, moves):
    edges, dispersal = MOVES[moves]
    step = {"step": 0.01} if moves == "varying diffusion" else {}
    model = on_a_line(life_cycle, species(dispersal=dispersal) | {"initial": CLINE}, edges, **step)
    wrong = varied(model, {"dispersal": {"diffusion": 0.1}})
    assert tracks(model, None, wrong, size=3000, replicates=16) == (True, False)


@pytest.mark.parametrize("life_cycle", RATES)
def test_shifted_competition_with_noise_and_a_raster(life_cycle):
    member = species(dispersal={"diffusion": 0.1}, environmental_variance=0.1, sensitivity="soil") | {"initial": CLINE}
    kernel, soil = {"kernel": "shifted", "variance": 0.5}, {"soil": {"values": [1, 2, 0.5, 1, 3]}}
    right, wrong = (
        on_a_line(life_cycle, member, "reflecting", kernel | {"asymmetry": k}, rasters=soil) for k in (0.8, -0.8)
    )
    assert tracks(right, None, wrong, size=2000, replicates=16) == (True, False)


@pytest.mark.parametrize("life_cycle", RATES)
def test_fathers_come_from_the_mating_radius(life_cycle):
    member = sexual(segregation_variance=0.1, dispersal={"diffusion": 0.02}) | {"initial": CLINE | {"mean": "0.6 * x"}}
    right, wrong = (on_a_line(life_cycle, member, mating_radius=radius) for radius in (1.0, 0.3))
    assert tracks(right, None, wrong, size=2000, replicates=16) == (True, False)


def in_a_rectangle(life_cycle, density, dispersal, edges):
    rates = {
        "generations": {"growth": 0.5},
        "birth-death": {"birth": 1, "death": 0.5},
        "annual-plant": {"fecundity": 2},
    }
    member = {"name": "a", "initial": {"density": density}, "dispersal": dispersal} | rates[life_cycle]
    space = {"x": [0, 4], "y": [0, 4], "radius": [0.3, 0.6], "edges": edges}
    return el.Model(
        life_cycle=life_cycle, space=space, species=[member], competition={"strength": 0.5}, run={"time": 2}
    )


@pytest.mark.parametrize("life_cycle", RATES)
def test_each_axis_has_its_own_edge_and_dispersal(life_cycle):
    right, wrong = (
        in_a_rectangle(life_cycle, "exp(-(x - 1)^2 - y^2 / 2)", {"diffusion": each}, ["absorbing", "periodic"])
        for each in ([0.1, 0.3], [0.3, 0.1])
    )
    assert tracks(right, None, wrong, size=3000, replicates=16) == (True, False)


@pytest.mark.parametrize("life_cycle", RATES)
def test_a_torus_has_no_special_place(life_cycle):
    def end(shift, edges, seed):
        density = f"exp(3 * cos(pi * (x - {shift}) / 2) + 3 * cos(pi * (y - {shift}) / 2) - 5)"
        model = in_a_rectangle(life_cycle, density, {"variance": 0.3}, edges)
        fields = el.simulate(model, size=10, replicates=300, seed=seed).local_density.values[:, -1, 0]
        centred = np.roll(fields, 20 - round(10 * shift), axis=(1, 2))
        return centred.reshape(-1, 4, 10, 4, 10).sum(axis=(2, 4))

    middle = end(2, "periodic", 1)
    assert same_distribution(middle, end(0.3, "periodic", 2))
    assert not same_distribution(middle, end(0.3, "absorbing", 3))


@pytest.mark.parametrize("life_cycle", RATES)
def test_an_individual_does_not_crowd_itself(life_cycle):
    """A lone founder's first brood is that of no competition, though its kernel is high."""
    rates = {"generations": {"growth": 0.5}, "birth-death": {"birth": 0}, "annual-plant": {"fecundity": 2}}
    member = {"name": "a", "initial": {"abundance": 1}} | rates[life_cycle]
    expected = {"generations": np.exp(0.5), "birth-death": 1, "annual-plant": 2}[life_cycle]
    for itself in (False, True):
        competition = {"strength": 1, "include_self": itself}
        model = el.Model(
            life_cycle=life_cycle, space={"x": [0, 1], "radius": 0.3}, species=[member], competition=competition
        )
        assert has_mean(el.simulate(model, time=1, replicates=3000).abundance[:, -1], expected) != itself


def test_threads_change_nothing():
    member = sexual(segregation_variance=0.1, dispersal={"diffusion": 0.3}) | {"initial": CLINE}
    model = on_a_line("generations", member, "absorbing", {"kernel": "gaussian", "variance": 1})
    one, three = (el.simulate(model, size=40_000, replicates=1, threads=threads) for threads in (1, 3))
    assert one.identical(three)
