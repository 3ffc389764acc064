import numpy as np
import pytest
from scipy import optimize, stats

import ecolimit as el
from tests.support import MISS, birth_death, generations, has_chance, moves, plant, plants, species


def matches(found, chance):
    return has_chance(found["established"], found["replicates"], chance)


@pytest.mark.parametrize(
    ("variance", "chance", "predicted"),
    [(0, 0.8195, 0.825954), (1, 0.7807, None), (5, 0.6468, 0.654757), (10, 0.5263, None)],
)
def test_plant_invasions_reach_the_reference_values(variance, chance, predicted):
    found = el.invade("plant-invasion", parameters={"lam_var": variance}, replicates=300_000).findings
    reach = stats.norm.isf(MISS / 2) * np.hypot((chance * (1 - chance) / 300_000) ** 0.5, 0.00025)
    assert abs(found["probability"] - chance) < reach
    assert not matches(found, found["predicted"])  # which leaves out competition among the invaders
    assert found["threshold"] == pytest.approx(250 / 3)
    assert predicted is None or found["predicted"] == pytest.approx(predicted, abs=1e-6)


def test_outcomes_times_and_trajectories_tell_one_story(tmp_path):
    result = el.invade("plant-invasion", replicates=5000, time=12)
    found = result.findings
    assert found["undecided"] > 0
    assert found["established"] + found["lost"] + found["undecided"] == 5000
    assert (result.established.sum(), result.lost.sum()) == (found["established"], found["lost"])
    assert found["time_to_loss"]["median"] < found["time_to_establishment"]["median"] <= 12
    assert found["high"] < found["predicted"] < found["high_with_undecided"]
    assert result.abundance.sel(species="invader", time=0).values.tolist() == [2] * 5
    assert result.at_arrival.std() > 10
    result.save(tmp_path)
    assert "undecided at t = 12" in (tmp_path / "report.html").read_text()


def test_precision_runs_until_the_interval_is_that_narrow():
    first, second = (el.invade("plant-invasion", precision=0.01, threads=threads) for threads in (1, 2))
    assert 0.008 < first.findings["high"] - first.findings["low"] <= 0.01
    assert first.identical(second)


def test_generations_match_the_branching_process():
    resident = species("resident", variance=0, mutation=0, growth=0.5)
    invader = species("invader", variance=0, mutation=0, growth=0.7, offspring_variance=3)
    model = generations(resident, invader, competition={"strength": 0.001}, size=4)
    found = el.invade(model, threshold=15, replicates=4000).findings
    mean = np.exp(0.2)
    dying = optimize.brentq(lambda q: (mean / 3 / (1 - (1 - mean / 3) * q)) ** (mean**2 / (3 - mean)) - q, 0, 0.999)
    assert found["predicted"] == pytest.approx(1 - dying**2, rel=1e-5)
    assert matches(found, 1 - dying**2)
    assert not matches(found, 1 - dying**3)


@pytest.mark.verify
def test_an_invader_in_its_own_niche_matches_the_branching_process():
    def model(mean):
        keys = {"growth": "0.6 - 0.05 * z**2", "environmental_variance": 0.1}
        members = species("resident", variance=0, mutation=0, **keys), species("invader", 1, mean, 0.1, 0.02, **keys)
        return generations(*members, competition={"strength": 0.002, "kernel": "gaussian", "variance": 1}, size=4)

    found = el.invade(model(1.0), threshold=15, replicates=3000).findings
    assert matches(found, found["predicted"])
    assert not matches(found, el.invade(model(0.7), replicates=1).findings["predicted"])


def test_evolution_rescues_maladapted_founders():
    def rescue(mutation):
        member = species(mean=1.6, variance=0, mutation=mutation, growth="0.4 - 0.2 * z**2")
        return el.invade(generations(member, competition={"strength": 0.0002}), founders=20, replicates=4000)

    result, without = rescue(0.03), rescue(0).findings
    assert result.findings["growth_factor"] < 1
    assert result.findings["low"] > 0.05
    assert matches(result.findings, result.findings["predicted"])
    assert result.established_mean.sel(quantile=0.5).values[-1] < 0.5
    assert (without["established"], without["predicted"]) == (0, 0)
    result.plot()


@pytest.mark.verify
def test_birth_death_invaders_establish_as_the_linear_process_does():
    members = species("resident", 1, 0, 0, 0, birth=1, death=0.5), species("invader", 1, 0, 0, 0, birth=2, death=0.5)
    result = el.invade(birth_death(*members, competition={"strength": 1}, size=1000), threshold=0.02, replicates=3000)
    assert result.findings["predicted"] == pytest.approx(1 - 0.5**2, rel=1e-4)
    assert matches(result.findings, 0.75)
    assert not matches(result.findings, 1 - 0.5**3)
    result.plot()


def structured(life_cycle, rate):
    keys = {
        "birth-death": {
            "birth": {"b": "food * exp(-z**2 / 4)"},
            "born_into": "a",
            "death": 0.4,
            "establishment": "exp(-z**2)",
            "uptake": {"food": "0.001 * food"},
        },
        "generations": {"growth": {"a": "-0.2 - 0.1*z**2", "b": "0.6 - 0.1*(z - 1)**2"}, "environmental_variance": 0.1},
        "annual-plant": {"fecundity": {"a": 1, "b": 5}, "germination": 0.5, "seed_survival": 0.3},
    }[life_cycle]
    variation = (0, 0) if life_cycle == "annual-plant" else (0.2, 0.05)
    member = species("s", {"a": 1}, 0.3, *variation, transitions=moves(rate, 0.1), **keys)
    resources = [{"name": "food", "supply": "3 - food"}] * (life_cycle == "birth-death")
    return el.Model(
        life_cycle=life_cycle, classes=["a", "b"], resources=resources, species=[member], competition={"strength": 1e-4}
    )


@pytest.mark.parametrize("life_cycle", ["birth-death", "generations", "annual-plant"])
@pytest.mark.verify
def test_invaders_with_classes_match_the_branching_process(life_cycle):
    found = el.invade(structured(life_cycle, 0.5), threshold=100, replicates=5000).findings
    assert found["growth_factor"] > 1
    assert matches(found, found["predicted"])
    assert not matches(found, el.invade(structured(life_cycle, 0.3), replicates=1).findings["predicted"])


def test_growth_without_bound_gets_a_threshold_and_a_note():
    result = el.invade(plants(plant(fecundity=1.5)), replicates=5000)
    assert matches(result.findings, 0.825954)
    assert "100 individuals" in result.findings["notes"][0]
    assert result.abundance.sel(quantile=0.5).values[-1] == 100


def test_a_changing_environment_gets_no_prediction():
    found = el.invade(plants(plant(fecundity="2 + sin(t)"), competition={"strength": 0.01}), replicates=100).findings
    assert found["predicted"] is None


def test_pairs_are_measured_or_marked(tmp_path):
    model = plants(
        plant("common", fecundity=200, germination=0.5),
        plant("patient", fecundity=300, germination=0.02, seed_survival=1),
        plant("risky", fecundity=2000, germination=0.04, seed_survival=0.1),
        plant("weak", fecundity=0.5),
        plant("tiny", fecundity=270, germination=0.003, seed_survival=0.4),
        competition={
            "strength": [
                [0.1, 0.1, 0.1, 0.1, 0.1],
                [0.01, 0.1, "NA", 0.1, 0.1],
                [0.01, 0.1, 0.1, 0.1, 0.1],
                [0.1] * 5,
                [5] * 5,
            ]
        },
    )
    result = el.invade_pairs(model, replicates=1000)
    status = result.status.to_pandas()
    assert status.loc["patient", "risky"] == status.loc["risky", "patient"] == "missing coefficient"
    assert status.loc["weak", "common"] == status.loc["tiny", "common"] == "resident cannot persist"
    assert result.probability.sel(resident="common", invader="patient") == 1
    risky = result.sel(resident="common", invader="risky")
    assert risky.growth_factor > 5
    assert risky.poor_chance
    assert has_chance(risky.established, risky.replicates, float(risky.predicted))
    result.save(tmp_path)
    assert "NA: risky on patient" in (tmp_path / "report.html").read_text()
    with pytest.raises(el.InputError, match="risky on patient is NA"):
        el.invade(model)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"invader": "invder"}, "Did you mean 'invader'"),
        ({"founders": 2.5}, "invasion.founders: is 2.5"),
        ({"threshold": 2}, "invasion.threshold: the founders"),
        ({"precision": 0}, "precision: is 0"),
        ({"time": 2.5}, "invasion.time: 2.5 is not a whole number"),
    ],
)
def test_a_senseless_experiment_is_refused(arguments, message):
    with pytest.raises(el.InputError, match=message):
        el.invade("plant-invasion", **arguments)
