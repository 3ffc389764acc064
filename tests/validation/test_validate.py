import numpy as np
import pytest

import ecolimit as el
from tests.support import everything, generations, plant, plants, species

QUICK = {"size": 40, "replicates": 48, "time": 4}


def verdicts(result):
    return {name: limit["verdict"] for name, limit in result.findings["limits"].items()}


def test_the_main_job_agrees_and_a_wrong_table_differs():
    wrong = el.solve("logistic-selection", "moments", parameters={"a": 0.15})
    result = el.validate("logistic-selection", against=wrong)
    assert verdicts(result) == {"map": "agrees", "density": "agrees", "moments": "agrees", "against": "differs"}
    assert result.findings["limits"]["against"]["cause"] == "equations"
    assert result.findings["gaussianity"]["verdict"] == "normal"
    assert result.findings["answer"].startswith("The individuals agree with map, density and moments within 5%")


@pytest.mark.parametrize("replicates", [1, 2, 9])
@pytest.mark.parametrize("size", [1, 1e9])
def test_too_few_replicates_never_agree(replicates, size):
    for seed in range(5):
        result = el.validate("plant-invasion", size=size, replicates=replicates, seed=seed, time=3)
        assert verdicts(result)["map"] != "agrees"


def test_two_replicates_at_size_one_never_agree():
    for seed in range(10):
        assert verdicts(el.validate("logistic-selection", "moments", size=1, replicates=2, seed=seed)) != {
            "moments": "agrees"
        }


def test_two_peaks_are_put_down_to_closure():
    member = species(variance=0.5, mean=0.1, growth="0.2 + exp(-2*(z - 1)**2) + exp(-2*(z + 1)**2)")
    result = el.validate(generations(member, competition={"strength": 0.004}, rescale=10, **QUICK))
    assert verdicts(result) == {"map": "agrees", "density": "agrees", "moments": "differs"}
    moments = result.findings["limits"]["moments"]
    assert moments["cause"] == "closure"
    assert sum(moments["split"][k] for k in ("finite size", "time step", "closure")) == pytest.approx(
        moments["checks"]["mean"]["gap"]
    )
    assert result.findings["gaussianity"]["verdict"] == "not normal"


@pytest.mark.verify
def test_clusters_are_judged_by_shape_and_compared_with_the_assembled_species(tmp_path):
    result = el.validate("niche-assembly", size=2500, time=400, record_every=100, replicates=10)
    moments, clusters = result.findings["limits"]["moments"], result.findings["clusters"]
    assert (moments["verdict"], moments["deciding_check"], moments["cause"]) == ("differs", "shape", "closure")
    assert result.findings["limits"]["density"]["verdict"] != "differs"
    assert (clusters["count"], clusters["assembled_species"]) == (3, 3)
    assert clusters["distances"]["assembled"]["gap"] < clusters["distances"]["moments"]["low"]
    result.save(tmp_path)
    assert "<h2>Clusters</h2>" in (tmp_path / "report.html").read_text()


@pytest.mark.verify
def test_classes_further_traits_and_resources_are_all_compared(tmp_path):
    model = everything(size=1500, replicates=24)
    wrong = el.solve(everything(correlation=-0.6), "moments")
    result = el.validate(model, ["density", "moment-sde"], against=wrong)
    assert list(result.species) == ["s", "s in a", "s in b", "food (resource)"]
    assert verdicts(result)["density"] == "agrees"
    assert result.findings["limits"]["against"]["checks"]["mean"]["observable"] == "covariance_z_u"
    assert verdicts(result)["against"] == "differs"
    result.save(tmp_path)


def test_leaving_out_variance_is_named_as_the_cause():
    found = el.validate("logistic-selection", "no-variance", **QUICK).findings["limits"]["no-variance"]
    assert (found["verdict"], found["cause"], found["checks"]["mean"]["observable"]) == (
        "differs",
        "variance left out",
        "mean",
    )


def test_long_generations_are_put_down_to_the_time_step():
    found = el.validate("logistic-selection", "moments", rescale=1, **QUICK).findings["limits"]["moments"]
    assert (found["verdict"], found["cause"]) == ("differs", "time step")


def test_few_individuals_are_put_down_to_finite_size():
    found = el.validate("logistic-selection", "moments", size=0.1, replicates=1000).findings["limits"]["moments"]
    assert (found["verdict"], found["cause"]) == ("differs", "finite size")


def test_an_undecided_limit_says_what_would_decide_it():
    found = el.validate("logistic-selection", "map", size=4, replicates=30, time=4).findings["limits"]["map"]
    assert found["verdict"] == "inconclusive"
    assert verdicts(
        el.validate("logistic-selection", "map", size=4, replicates=2 * found["replicates_needed"], time=4)
    ) == {"map": "agrees"}


def test_extinction_is_counted_and_drawn(tmp_path):
    result = el.validate(generations(species(growth=-0.9, abundance=5), time=20, replicates=200))
    assert result.findings["survivors"] == {"a": 0}
    result.save(tmp_path)
    assert "a survives in 0" in (tmp_path / "report.html").read_text()


@pytest.mark.verify
def test_a_limit_that_runs_away_does_not_stop_the_others():
    member = species(variance=0.5, growth="0.5 + 0.05 * z**2")
    found = el.validate(generations(member, competition={"strength": 0.01}, time=25, replicates=10), "moments").findings
    assert found["limits"]["moments"]["verdict"] == "differs"
    assert "could not be solved" in found["limits"]["moments"]["advice"]


@pytest.mark.verify
def test_stochastic_limits_are_judged_in_distribution(tmp_path):
    run = {"size": 0.3, "rescale": 20, "time": 2, "replicates": 4000}
    quiet = el.solve("logistic-selection", "spde", **run | {"size": 1.2, "replicates": 500})
    result = el.validate("logistic-selection", "spde", against=quiet, **run)
    assert verdicts(result) == {"spde": "agrees", "against": "differs"}
    assert result.findings["limits"]["against"]["checks"]["spread"]["verdict"] == "differs"
    apart = {name: limit["distribution"][0]["distance"]["low"] for name, limit in result.findings["limits"].items()}
    assert apart["against"] > 0.02 > apart["spde"]
    result.save(tmp_path)
    assert "spde: in distribution" in (tmp_path / "report.html").read_text()


def test_a_table_between_the_recorded_times_is_interpolated():
    model = plants(plant(fecundity=1.1), size=1e8, time=4)
    table = el.solve(model).to_dataframe()[["time", "abundance"]].reindex(range(31))
    table["time"] = np.linspace(0, 4, 31)
    table["abundance"] = 100 * 1.1**table.time
    assert float(abs(el.validate(model, [], against=table).gap).max()) < 1e-4
    with pytest.raises(el.InputError, match="no row for 'a' at time 4"):
        el.validate(model, against=table[:-3])
    with pytest.warns(el.InputWarning, match="lacks 3 of the 5 recorded times"):
        el.validate(model, against=table.iloc[[0, -1]])
