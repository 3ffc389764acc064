import numpy as np
import pytest

import ecolimit as el
from tests.support import birth_death, generations, species

NEAR = {"abs": 1e-6}


def rows(result):
    return result.to_dataframe()[["abundance", "mean", "variance"]].values


def events(result, kind):
    return [event for event in result.findings["events"] if event["event"] == kind]


@pytest.mark.parametrize("start", [{}, {"mean0": -0.5, "G0": 0.001}])
def test_a_wide_spectrum_assembles_as_in_the_reference(start):
    result = el.assemble("niche-assembly", parameters=start)
    (alone,), found = events(result, "equilibrium")[0]["community"], events(result, "search")[0]["invaders"]
    assert [alone[k] for k in ("abundance", "mean", "variance")] == pytest.approx([1.646201, 0, 1.400349], **NEAR)
    invaders = sorted([each[k] for k in ("mean", "variance", "growth_rate")] for each in found)
    assert np.array(invaders) == pytest.approx(
        np.array([[side * 1.810672, 0.018220, 0.096234] for side in (-1, 1)]), **NEAR
    )
    assert [len(events(result, kind)) for kind in ("invasion", "branching")] == [1, 1]
    expected = [[0.508181, -1.514411, 0.056872], [0.711027, 0, 0.141700], [0.508181, 1.514411, 0.056872]]
    assert rows(result) == pytest.approx(np.array(expected), **NEAR)
    assert result.findings["status"] == "stable"


def test_a_narrow_spectrum_holds_two():
    expected = np.array([[0.633969, side * 0.666948, 0.033088] for side in (-1, 1)])
    assert rows(el.assemble("niche-assembly", parameters={"V_r": 4})) == pytest.approx(expected, **NEAR)


@pytest.mark.parametrize(("optimum", "count"), [(0.1, 2), (0.35, 4), (0.7, 3), (1.5, 4)])
def test_two_patches_hold_the_papers_numbers_of_species(optimum, count):
    result = el.assemble("two-patch", parameters={"x_opt": optimum})
    assert (result.findings["status"], result.findings["richness"]) == ("stable", count)
    abundance, mean, variance = rows(result).T
    total = np.average(variance + mean**2, weights=abundance) - np.average(mean, weights=abundance) ** 2
    split = result.findings["variance_split"]["z"]
    assert sum(split.values()) == pytest.approx(total)
    assert split["within_class"] == pytest.approx(np.average(variance, weights=abundance))
    assert split["between_class"] > 0


@pytest.mark.parametrize(("optimum", "count", "undoing"), [(0.22, 2, "extinction"), (0.25, 4, "merger")])
@pytest.mark.verify
def test_cycles_are_stopped_and_named(optimum, count, undoing):
    result = el.assemble("two-patch", parameters={"x_opt": optimum})
    assert (result.findings["status"], result.findings["richness"]) == ("cycle", count)
    assert events(result, undoing)


def test_without_variance_residents_sit_on_the_peaks_of_a_landscape_that_is_nowhere_positive():
    result = el.assemble("niche-assembly", "no-variance")
    abundance, mean, variance = rows(result).T

    def fitness(z):
        return 1 - z**2 / 9 - np.exp(-((z[:, None] - mean) ** 2) / 2) @ abundance

    assert (mean.size, variance.any()) == (4, False)
    assert fitness(mean) == pytest.approx(0, abs=1e-7)
    assert fitness(np.linspace(-4, 4, 8001)).max() < 1e-7
    assert result.fitness.values[0] == pytest.approx(fitness(result.position.values[:, 0]), abs=1e-7)


def test_without_variance_slightly_different_patches_hold_four():
    assert el.assemble("two-patch", "no-variance", parameters={"x_opt": 0.1}).findings["richness"] == 4


@pytest.mark.parametrize(("breadth", "count"), [(3, 1), (1, 2)])
@pytest.mark.verify
def test_two_resources_hold_a_generalist_or_two_specialists(breadth, count):
    result = el.assemble("stages-and-resources", parameters={"w": breadth})
    assert result.findings["richness"] == count
    result.plot()


def test_a_distant_peak_is_found_within_the_span():
    member = species(growth="exp(-z**2) + 2 * exp(-(z - 30)**2) - 0.5", mutation=1e-3)
    model = generations(member, competition={"strength": 1})
    assert el.assemble(model, span=(-5, 40))["mean"].values == pytest.approx([30], abs=1e-6)


@pytest.mark.verify
def test_a_community_that_oscillates_is_reported_as_a_failure():
    member = species(
        abundance=0.3,
        variance=0.01,
        mutation=1e-4,
        birth="prey / (0.2 + prey)",
        death="0.3 + z**2",
        uptake={"prey": "prey / (0.2 + prey)"},
    )
    model = birth_death(member)._with(resources=[{"name": "prey", "initial": 0.2, "supply": "prey * (1 - prey / 0.5)"}])
    with pytest.raises(el.RunError, match=r"did not converge: .*oscillates") as stop:
        el.assemble(model)
    assert stop.value.partial.findings["status"] == "failed"


def test_a_habitat_that_holds_nothing_gives_an_empty_community(tmp_path):
    result = el.assemble("logistic-selection", parameters={"r": -1})
    assert (result.findings["status"], len(result.to_dataframe())) == ("stable", 0)
    result.save(tmp_path)
