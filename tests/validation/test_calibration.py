"""How often the verdicts and intervals are right, over many seeds. `make verify` runs these."""

import numpy as np
import pytest
from scipy import optimize, stats

import ecolimit as el
from ibm.model.resolve import resolve
from tests.support import MISS
from validation.comparison import mean_gaps
from validation.scales import observed, scales

pytestmark = pytest.mark.verify
SEEDS = 1000  # a true 95% then falls outside 92 to 98% about once in 10,000
MODEL = el.load("logistic-selection").changed(size=60, rescale=1, replicates=32, snapshots=0)
COMMUNITY = resolve(MODEL)


@pytest.fixture(scope="module")
def ensembles():
    return [observed(el.simulate(MODEL, seed=seed), COMMUNITY) for seed in range(SEEDS)]


def test_the_band_covers_the_truth(ensembles):
    """The truth is the mean of all the ensembles, which includes the bias of a finite size."""
    truth = np.mean(ensembles, axis=(0, 1))[None]
    gaps = [mean_gaps(each, truth, COMMUNITY, 0.05) for each in ensembles]
    coverage = np.mean([np.all((g.low <= 1e-9) & (g.high >= -1e-9)) for g in gaps])
    print(f"coverage {coverage:.1%}")
    assert 0.92 <= coverage <= 0.98


def test_the_right_limit_mostly_agrees_and_never_differs(ensembles):
    limit = observed(el.solve(MODEL, "map"), COMMUNITY)
    verdicts = [mean_gaps(each, limit, COMMUNITY, 0.05).verdict for each in ensembles]
    print(f"agrees {verdicts.count('agrees')} of {SEEDS}")
    assert "differs" not in verdicts
    assert verdicts.count("agrees") > SEEDS / 2


@pytest.mark.parametrize("parameter", ["a", "mu", "c"])
@pytest.mark.parametrize("bracket", [(1, 4), (0, 1)])
def test_a_gap_of_twice_the_tolerance_never_agrees(ensembles, parameter, bracket):
    right = observed(el.solve(MODEL, "map"), COMMUNITY)[0]

    def wrong(factor):
        return observed(el.solve(MODEL, "map", parameters={parameter: factor * MODEL.parameters[parameter]}), COMMUNITY)

    def excess(factor):
        limit = wrong(factor)[0]
        return np.max(np.abs(right - limit) / scales(limit, COMMUNITY)) - 0.1

    limit = wrong(optimize.brentq(excess, *bracket, xtol=1e-4))
    verdicts = [mean_gaps(each, limit, COMMUNITY, 0.05).verdict for each in ensembles]
    print(f"{parameter}: differs {verdicts.count('differs')} of {SEEDS}")
    assert "agrees" not in verdicts


@pytest.mark.parametrize(
    ("study", "order"),
    [({"sizes": [1, 4, 16]}, 0.5), ({"rescales": [1, 2, 4, 8], "limit": "density", "size": 20, "time": 5}, 1)],
)
def test_the_interval_of_an_order_holds_it(study, order):
    fits = [el.converge("logistic-selection", seed=seed, **study).findings for seed in range(60)]
    held = sum(fit["order_low"] <= order <= fit["order_high"] for fit in fits)
    print(f"order {order}: mean {np.mean([fit['order'] for fit in fits]):.3f}, held in {held} of 60")
    assert stats.binomtest(held, 60, 0.95, alternative="less").pvalue > MISS


@pytest.mark.parametrize(("variance", "chance"), [(0, 0.8195), (1, 0.7807), (5, 0.6468), (10, 0.5263)])
def test_plant_invasions_to_the_precision_of_the_reference(variance, chance):
    found = el.invade("plant-invasion", parameters={"lam_var": variance}, replicates=4_000_000).findings
    print(f"lam_var {variance}: {found['probability']:.4f}")
    assert abs(found["probability"] - chance) < stats.norm.isf(MISS / 2) * 0.00025 * 2**0.5
