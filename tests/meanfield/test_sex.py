import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import ecolimit as el
from ibm.model.resolve import resolve
from meanfield import limits
from meanfield.dynamics import Dynamics
from meanfield.moments import jacobian
from meanfield.stability import feasibility_domain
from meanfield.tendencies import Tendencies
from tests.support import birth_death, final, generations, has_chance, has_mean, moves, plant, plants, sexual, species

PAIR, WIDE = "character-displacement", {"sigma1": 0.3, "sigma2": 0.45}
KERNEL = {"strength": 0.5, "kernel": "gaussian", "variance": 0.5}


def test_reference_values():
    end = final(el.solve(PAIR, "fixed-variance", time=20))[0]
    assert pytest.approx(np.array([[2.095044, 2.976884], [-0.280062, 0.203454]]), abs=1e-6) == end[:, :2].T
    for parameters, expected in (
        ({}, [[2.099240, 3.002065], [-0.298441, 0.201245]]),
        (WIDE, [[3.551330, 2.472866], [0, 0]]),
    ):
        rest = el.analyse(PAIR, parameters=parameters)
        assert np.array([rest.abundance, rest["mean"]]) == pytest.approx(np.array(expected), abs=1e-6)
        assert rest.findings["equilibrium"]["checked"] and rest.findings["stable"]
        assert rest.findings["convergence"]["converges"] == rest.findings["convergence"]["feasible"] == bool(parameters)


@pytest.mark.parametrize("sd", [0.005, 0.3])
@pytest.mark.parametrize("shape", [1, 2, 3])
def test_growth_with_jumps_is_averaged_accurately(shape, sd):
    growth = {1: lambda z: 1.0, 2: lambda z: 1 - 4 * z * z, 3: lambda z: z + 0.5}[shape]
    own = Tendencies(resolve(el.load("niche-packing", S=1, shape=shape, sigma_low=sd, sigma_high=sd)), True)
    for mean in (-0.503, 0.1, 0.496):
        state = own.start()._replace(log_abundance=np.array([-99.0]), means=np.array([[mean]]))
        own.refine(state, 0)
        ends = np.clip([mean - 9 * sd, mean + 9 * sd], -0.5, 0.5)
        exact = [
            integrate.quad(lambda z, k=k, m=mean: (z - m) ** k * growth(z) * stats.norm.pdf(z, m, sd), *ends)[0]
            for k in (0, 1)
        ]
        assert [own(state, 0).log_abundance[0], own(state, 0).means[0, 0] / 0.1] == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize("sd", [0.005, 0.2])
def test_two_traits_follow_eqs_6_6_and_6_8(sd):
    own, means = (
        Tendencies(resolve(el.load("two-traits", S=1, sigma_low=sd, sigma_high=sd)), True),
        np.array([0.497, -0.502]),
    )
    state = own.start()._replace(log_abundance=np.array([-99.0]), means=means[None])
    own.refine(state, 0)
    inside = special.ndtr((0.5 - means) / sd) - special.ndtr((-0.5 - means) / sd)
    pull = sd * (stats.norm.pdf((0.5 + means) / sd) - stats.norm.pdf((0.5 - means) / sd))
    assert own(state, 0).log_abundance[0] == pytest.approx(inside.prod(), abs=1e-7)
    assert own(state, 0).means[0] == pytest.approx(0.1 * pull * inside[::-1], abs=1e-8)


@pytest.mark.parametrize("parameters", [{}, WIDE], ids=["divergence", "convergence"])
def test_rescaled_individuals_converge_to_fixed_variance(parameters):
    settings = {"parameters": parameters, "time": 4, "record_every": 4, "snapshots": 0}
    limit = final(el.solve(PAIR, "fixed-variance", **settings))[0]
    gaps = [np.abs(final(el.solve(PAIR, "map", rescale=n, **settings))[0] / limit - 1).max() for n in (4, 16, 64)]
    assert np.array(gaps[:-1]) / gaps[1:] == pytest.approx([4, 4], rel=0.15)
    runs = final(el.simulate(PAIR, size=40, rescale=32, replicates=24, **settings))
    assert has_mean(runs, limit)
    assert not has_mean(
        runs, final(el.solve(PAIR, "fixed-variance", **settings | {"parameters": parameters | {"h2": 0.4}}))[0]
    )


def _lives(life, slope=1, **kind):
    rates = {
        generations: {"growth": f"0.5 + {slope} * (z > 0.3) / 2 - z**2 / 4"},
        plants: {
            "fecundity": f"2 + {slope} * (z > 0.3)",
            "germination": 0.6,
            "seed_survival": 0.7,
            "sensitivity": "1 + z**2",
        },
        birth_death: {
            "birth": f"1 + {slope} * tanh(z) / 2",
            "death": "z**2 / 9",
            "establishment": "exp(-(z - 1)**2 / 6)",
        },
    }
    member = sexual("a", 1, environmental_variance=0.1, **rates[life], **kind)
    return life(member, competition=KERNEL, time=3, size=3000, replicates=24, snapshots=0)


@pytest.mark.parametrize("life", [generations, plants, birth_death])
@pytest.mark.parametrize(
    "kind",
    [{"segregation_variance": 0.15}, {"loci": 6, "effect": 0.3, "mutation_rate": 0.05, "initial": {"frequency": 0.3}}],
)
def test_individuals_track_their_exact_limit(life, kind):
    runs, model = final(el.simulate(_lives(life, **kind))), _lives(life, **kind)
    assert limits.exact_limit(resolve(model)) == (
        "hypergeometric" if "loci" in kind else "density" if life is birth_death else "map"
    )
    assert has_mean(runs, final(el.solve(model))[0])
    assert not has_mean(runs, final(el.solve(_lives(life, 1.3, **kind)))[0])


def test_two_sexual_traits_in_two_patches_beside_a_clone_track_the_map():
    def model(covariance):
        keys = {"growth": {"a": "0.5 - (z - 1)**2 / 4", "b": "0.5 - u**2 / 4"}, "transitions": moves(0.2, 0.1)}
        members = (
            sexual("s", 1, segregation_variance=[[0.2, covariance], [covariance, 0.1]], **keys),
            species("c", 1, **keys),
        )
        run = {"time": 3, "size": 3000, "replicates": 24}
        return el.Model(
            life_cycle="generations",
            traits=["z", "u"],
            classes=["a", "b"],
            species=members,
            competition={"strength": 0.3},
            run=run,
        )

    runs = final(el.simulate(model(0.08)))
    assert has_mean(runs, final(el.solve(model(0.08)))[0])
    assert not has_mean(runs, final(el.solve(model(0.06)))[0])


def test_clonal_plants_with_drawn_rates_track_the_map():
    def model(variance):
        drawn = {"distribution": "gamma", "mean": 1, "variance": variance}
        member = species(
            "a", 1, fecundity="4 * exp(-(z - 1)**2 / 4)", sensitivity=drawn, germination=0.7, seed_survival=0.5
        )
        return plants(member, competition={"strength": 1}, time=4, size=3000, replicates=24)

    runs = final(el.simulate(model(0.5)))
    assert has_mean(runs, final(el.solve(model(0.5)))[0])
    assert not has_mean(runs, final(el.solve(model(0.3)))[0])


@pytest.mark.parametrize("kind", [{"segregation_variance": 0.15, "initial": {"variance": 0.6}}, None])
def test_moments_start_as_the_density_does_in_continuous_time(kind):
    """A normal start makes the closure exact at first. Establishment is Gaussian, and birth has a linear logarithm."""
    rates = {
        "birth": "exp(z / 2)",
        "death": "z**2 / 3",
        "establishment": "exp(-(z - 1)**2 / 6)",
        "environmental_variance": 0.2,
    }
    model = birth_death(
        sexual("a", 1, **kind, **rates) if kind else species("a", 1, **rates), competition=KERNEL, time=0.01
    )
    start = np.array([1, 0, 0.6 if kind else 0.25])
    found, exact = (final(el.solve(model, name))[0, 0] - start for name in ("moments", "density"))
    assert found == pytest.approx(exact, rel=2e-3)


def test_hypergeometric_is_eq_5_7_with_births_in_proportion_to_abundance():
    loci, values = 4, np.linspace(-0.6, 0.6, 9)
    model = el.load("finite-loci", S=2, loci=loci, omega=0.3, sigma_low=0, sigma_high=0)
    gametes = np.array([stats.hypergeom(2 * loci, u, loci).pmf(np.arange(loci + 1)) for u in range(9)])
    kernel = np.exp(-((values[:, None] - values) ** 2) / 0.09)

    def solved(power):
        def change(_, flat):
            n = flat.reshape(2, 9)
            young = np.array([np.convolve(own @ gametes, own @ gametes) / own.sum() ** power for own in n])
            return ((abs(values) <= 0.5) * young - n * (kernel @ n.sum(axis=0))).ravel()

        start = [stats.binom(8, own.loci.frequencies[0]).pmf(np.arange(9)) for own in resolve(model).populations]
        end = integrate.solve_ivp(change, (0, 10), np.ravel(start), rtol=1e-9, atol=1e-12).y[:, -1].reshape(2, 9)
        return np.c_[end.sum(axis=1), end @ values / end.sum(axis=1)]

    found = final(el.solve(model, "hypergeometric"))[0, :, :2]
    assert found == pytest.approx(solved(1), abs=2e-4)
    assert found != pytest.approx(solved(2), abs=0.01)  # as printed


def test_the_ladder_names_what_each_limit_leaves_out():
    def rungs(model):
        return limits.ladder("moments", resolve(model))

    assert rungs(el.load("finite-loci")) == {
        "hypergeometric": "finite size and unequal loci",
        "density": "finite loci",
        "moments": "closure",
    }
    linked = generations(sexual(growth=0, loci=4, effect=1, recombination=0.1))
    assert rungs(linked)["map"] == "finite size and finite loci"
    for name, reason in (("hypergeometric", "free recombination"), ("spde", "clonal")):
        with pytest.raises(el.InputError, match=reason):
            el.solve(linked, name)


@pytest.mark.parametrize("scenario", ["niche-packing", "two-traits"])
def test_the_closed_jacobian_is_the_numerical_one(scenario):
    community = resolve(el.load(scenario, S=4, omega=0.4))
    dynamics = Dynamics(community, Tendencies(community).start(), True)
    assert dynamics.in_closed_form
    assert dynamics.slopes(dynamics.start) == pytest.approx(
        jacobian(dynamics.change, dynamics.start, 1e-4 * dynamics.scales), abs=1e-6
    )


@pytest.mark.verify
def test_equilibrium_is_where_a_long_solution_ends():
    model = el.load("niche-packing", S=12, sigma_high=0.3, h2=0.5)
    late = el.analyse(el.solve(model, "fixed-variance", time=2e5, record_every=2e5, snapshots=0))
    rest = el.analyse(model)
    assert rest.findings["equilibrium"]["checked"] and list(rest.species) == list(late.species)
    assert rest.abundance.values == pytest.approx(late.abundance.values, rel=1e-5)


def test_a_species_under_the_threshold_still_counts_for_stability():
    model = el.load("niche-packing", set=9, shape=1, omega=0.2, h2=0, sigma_low=0, sigma_high=0)
    usual, whole = el.analyse(model).findings, el.analyse(model, threshold=0).findings
    assert usual["richness"] < whole["richness"]
    assert usual["leading_eigenvalue"] == whole["leading_eigenvalue"] < 0


def test_field_tables_give_the_papers_measures():
    means, sds, abundance, omega = np.array([0, 1.3]), np.array([1, 0.5]), np.array([2, 5]), 1.1
    found = el.analyse(
        pd.DataFrame({"Species": ["a", "b"], "Mean": means, "SD": sds, "abundance": abundance}), omega=omega
    )
    spread = 2 * sds[:, None] ** 2 + 2 * sds**2 + omega**2
    alpha = omega / np.sqrt(spread) * np.exp(-((means[:, None] - means) ** 2) / spread)
    logs = np.log(np.linalg.eigvals(abundance[:, None] * alpha))
    expected = {
        "feasibility_domain": 2 / np.pi * (np.arctan(alpha[1, 1] / alpha[0, 1]) - np.arctan(alpha[1, 0] / alpha[0, 0])),
        "robustness": np.exp(logs.mean()),
        "robustness_heterogeneity": np.exp(logs.std()),
        "richness_ratio": 1 / np.sqrt(4 * np.mean(sds**2) / omega**2 + 1),
    }
    assert {name: found.findings[name] for name in expected} == pytest.approx(expected)


def test_feasibility_of_many_species_is_the_share_of_growth_vectors():
    places = np.array([0, 0.8, 1.9, 2.5])
    alpha = np.exp(-((places[:, None] - places) ** 2)) * [1, 2, 0.5, 1]
    feasible = (
        (np.linalg.solve(alpha, np.abs(np.random.default_rng(1).normal(size=(4, 200_000)))) > 0).all(axis=0).sum()
    )
    assert has_chance(feasible, 200_000, feasibility_domain(alpha)[0])
    assert not has_chance(feasible, 200_000, feasibility_domain(alpha.T)[0])


def test_the_spacing_p_value_is_that_of_uniform_places():
    """The first of two gaps takes a uniform share u, and the CV is sqrt(2) |2 u - 1|."""
    found = el.analyse(pd.DataFrame({"species": list("abc"), "mean": [10, 0, 4]})).findings
    assert found["spacing_cv"] == pytest.approx(2**0.5 * 0.2)
    assert has_chance(found["spacing_p"] * 10_001 - 1, 10_000, 0.2)
    assert not has_chance(found["spacing_p"] * 10_001 - 1, 10_000, 0.25)


def test_the_convergence_slope_of_eq_3_23_can_be_positive():
    """Without a competitor it is -E b + E[z**2 b] / sigma**2, where the paper prints a second minus."""
    own = Tendencies(resolve(generations(sexual(growth="z**2", heritability=1, phenotypic_variance=1))), True)
    assert own(own.start()._replace(means=np.array([[1e-3]])), 0).means[0, 0] == pytest.approx(2e-3)


def test_every_kind_of_community_can_be_analysed():
    pair = plants(
        plant("a", fecundity=3), plant("b", fecundity=3), competition={"strength": {"intra": 0.008, "inter": 0.004}}
    )
    assert el.analyse(pair).competition.values == pytest.approx(
        np.array([[0.008, 0.004], [0.004, 0.008]]) / 3, rel=1e-5
    )
    for source in ("logistic-selection", "stages-and-resources", el.simulate(PAIR, size=20, replicates=1)):
        found = el.analyse(source).findings
        assert found["stable"] and found["robustness"] > 0
    assert el.analyse("logistic-selection").to_dataframe().iloc[0, 1:4].tolist() == pytest.approx(
        [489.59431, 0, 0.316228], abs=1e-5
    )


def test_the_command_takes_scenarios_results_and_tables(command, tmp_path):
    (tmp_path / "birds.csv").write_text("species;Bill\na;1,5\nA;2,5\nb;5\nb;NA\nb;7\nc;9\nc;12\n")
    assert "3 of 3 species" in command("analyse", "birds.csv", "--column", "bill", "--omega", 3)[1]
    assert pd.read_csv("results/birds-analyse/species.csv").phenotypic_variance.tolist() == [0.5, 2, 4.5]
    assert "checked equilibrium" in command("analyse", PAIR)[1]
    command("solve", PAIR, "--limit", "fixed-variance", "--out", "limit")
    assert "Feasibility" in command("analyse", "limit", "--time", 5)[1]
    for arguments, word in (
        ([PAIR, "--omega", 1], "omega"),
        (["birds.csv"], "--column"),
        (["limit", "--time", 0.5], "time"),
    ):
        status, _, error = command("analyse", *arguments)
        assert status == 2 and word in error
