import pytest

import ecolimit as el
from tests.support import generations, species


def holds(findings, order):
    """Whether an order lies within twice the 95% interval's reach, which is about four standard errors."""
    fitted = findings["order"]
    return 2 * findings["order_low"] - fitted <= order <= 2 * findings["order_high"] - fitted


def test_the_order_in_size_is_a_half(tmp_path):
    result = el.converge("logistic-selection", sizes=[16, 1, 4], replicates=100)
    found = result.findings
    assert (found["limit"], found["measure"], found["plateau"]) == ("map", "rmse", None)
    assert holds(found, 0.5)
    assert not holds(found, 1)
    assert found["single_runs_hold_from"] == pytest.approx(16 * (found["points"][-1]["rmse"]["value"] / 0.05) ** 2)
    assert {path.name for path in result.save(tmp_path)} >= {"convergence.json", "report.html"}


@pytest.mark.parametrize("limit", [None, "density"])
@pytest.mark.verify
def test_the_order_of_the_time_step_is_one(limit, tmp_path):
    result = el.converge("logistic-selection", rescales=[1, 2, 4, 8], limit=limit, time=5, size=40)
    assert result.findings["measure"] == "bias"
    assert holds(result.findings, 1)
    assert not holds(result.findings, 0.5)
    result.save(tmp_path)


@pytest.mark.parametrize("scenario", ["niche-assembly", "two-patch"])
@pytest.mark.verify
def test_birth_death_converges_to_the_density_at_order_a_half(scenario):
    found = el.converge(scenario, sizes=[200, 800, 3200], time=8, record_every=1, replicates=100).findings
    assert found["limit"] == "density"
    assert holds(found, 0.5)
    assert not holds(found, 0.25)


def test_noise_gets_no_order(tmp_path):
    result = el.converge("logistic-selection", rescales=[10, 20], size=0.5, replicates=12, time=2)
    assert result.findings["order"] is None
    assert result.findings["answer"].startswith("No order is fitted")
    result.save(tmp_path)


def test_a_plateau_is_flagged_as_closure():
    member = species(variance=0.5, growth="0.2 + exp(-2*(z - 1)**2) + exp(-2*(z + 1)**2)")
    model = generations(member, competition={"strength": 0.004}, time=5, rescale=5)
    found = el.converge(model, sizes=[2, 8, 32], limit="moments").findings
    assert found["plateau"]["cause"] == "closure"
    assert found["holds_from"] is None
    assert el.converge(model, sizes=[2, 8, 32]).findings["plateau"] is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either sizes"),
        ({"sizes": [4, 4]}, "from 2 to 50 different"),
        ({"sizes": [1, -4]}, "sizes: .*greater than 0"),
        ({"rescales": [1, 2.5]}, "rescales: .*integer"),
        ({"sizes": [1, 4], "limit": "spde"}, "keeps the noise"),
        ({"rescales": [1, 4], "limit": "map"}, "time step already"),
    ],
)
def test_a_study_that_makes_no_sense_is_refused(arguments, message):
    with pytest.raises(el.InputError, match=message):
        el.converge("logistic-selection", **arguments)
