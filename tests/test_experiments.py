import importlib
import sys

import numpy as np
import pandas as pd
import pytest

from experiments import common


def at_the_end(table):
    return table[table.time == table.groupby("case").time.transform("max")]


# The outcome that each quick figure has to show.
OUTCOMES = {
    "rescaling.sample_paths": lambda t: (
        set(t.rescale) == {1, 5, 20} and t[t.time == 10].abundance.between(200, 700).all()
    ),
    "diffuse_coevolution.dynamics": lambda t: t[t.time == 50].groupby("c").abundance.sum().is_monotonic_decreasing,
    "diffuse_coevolution.joint_distribution": lambda t: t.groupby("c").competition.median().is_monotonic_increasing,
    "diffuse_coevolution.covariances": lambda t: t.quadratic_gradient.min() >= 0 > t.absolute_linear_gradient.min(),
    "diffuse_coevolution.correlation": lambda t: t.correlation.abs().le(1).all() and t.variance_ratio.gt(0).all(),
    "plant_variation.nonlinear_averaging": lambda t: list(t.seeds_with / t.seeds_without > 1 + 1e-9) == [0, 0, 1, 1],
    "plant_variation.sensitivity": lambda t: (
        t[t.case == "both vary"].worse.is_monotonic_decreasing and t.worse.max() > 1
    ),
    "plant_variation.coefficients": lambda t: t.resident[0] > t.resident[1] and t.growth_factor[0] > t.growth_factor[1],
    "plant_variation.niches": lambda t: t.combined.is_monotonic_decreasing and (t.combined > t.means_only)[1:].all(),
    "assembly.history": lambda t: t[t["round"] == 2].lineage.nunique() == 3 and t.abundance.gt(0).all(),
    "assembly.spectrum_widths": lambda t: t.groupby(["limit", "V_r"]).size().tolist() == [1, 3, 1, 4],
    "assembly.mutation_variances": lambda t: t.groupby("M").size().tolist() == [4, 3],
    "assembly.communities": lambda t: t.abundance.sum() == pytest.approx(2 * 0.633969, rel=0.01),
    "assembly.patch_optima": lambda t: t[t.limit == "moments"].groupby("x_opt").species.nunique().tolist() == [2, 3],
    "assembly.patch_communities": lambda t: t.species.nunique() == 2,
    "displacement.feasibility": lambda t: list(t[t.distance == 0].feasibility_domain > 1e-9) == [0, 0, 1, 1, 1],
    "displacement.dynamics": lambda t: list(t.groupby("sigma1")["mean"].last().abs() > 0.1) == [True, False],
    "displacement.convergence_region": lambda t: (t.converges & t.feasible).tolist()[::3] == [False, True],
    "displacement.asymmetry": lambda t: list(t.groupby("asymmetry")["mean"].std() > 1e-3) == [False, True],
    "packing.communities": lambda t: t.groupby(["variation", "h2"], sort=False).size().is_monotonic_decreasing,
    "packing.richness": lambda t: t.checked.all() and t.richness[0] > t.richness[1],
    "packing.spacing": lambda t: t.spacing_cv[3] < t.spacing_cv[2],
    "packing.robustness": lambda t: t.robustness[3] > t.robustness[2],
    "packing.richness_ratio": lambda t: (t.ratio - t.predicted).abs().max() < 0.15,
    "packing.two_traits": lambda t: t.groupby("sigma_high").size().diff().iloc[1] < 0,
    "finite_loci.communities": lambda t: t.density.ge(0).all() and set(t.loci) == {5, 25},
    "finite_loci.exchangeability": lambda t: t.variance.iloc[-1] < 0.6 * t.limit.iloc[-1] < t.frequency_sd.iloc[-1],
    "ranges.expansion": lambda t: t[t.time == 8].range_high.is_monotonic_decreasing,
    "ranges.waves": lambda t: t.speed[0] > t.speed[1] > 1 > abs(t.speed[3]) and t.speed[0] > t.speed[4],
    "ranges.fluctuation": lambda t: list(np.digitize(at_the_end(t).abundance, [0.3, 2])) == [2, 1, 0],
    "ranges.limits": lambda t: list(at_the_end(t).amplitude > 0.05) == [True, True, True, False],
    "ranges.exclusion": lambda t: at_the_end(t).abundance.iloc[1] > 2 * at_the_end(t).abundance.iloc[0],
    "ranges.margin": lambda t: list(at_the_end(t).abundance > 5) == [True, True, True, False],
    "ranges.patchy": lambda t: list(t[t.time == 200].abundance > 1) == [True, True, True, False],
    "ranges.drift": lambda t: t.range[1] > t.range[0] and t.range[3] < 0.8 * t.limit_range[3],
    "invasion.varied_fecundity": lambda t: t.low[0] > t.high[1],
    "invasion.evolutionary_rescue": lambda t: t.growth_factor[1] < 1 and t.low[1] > 0,
}


FIRST = {name.split(".")[0]: name for name in reversed(OUTCOMES)}.values()  # of each script; the rest are in verify


@pytest.mark.parametrize("name", [pytest.param(k, marks=[pytest.mark.verify] * (k not in FIRST)) for k in OUTCOMES])
def test_quick_mode_shows_the_outcome(name, tmp_path, monkeypatch):
    script, figure = name.split(".")
    figures = importlib.import_module(f"experiments.{script}").FIGURES
    assert {f"{script}.{each.__name__}" for each in figures} <= OUTCOMES.keys()
    monkeypatch.setattr(sys, "argv", ["", "--quick", "--only", figure, "--out", str(tmp_path)])
    common.main(script, "", figures)
    assert (tmp_path / f"{figure}.png").exists()
    assert np.all(OUTCOMES[name](pd.read_csv(tmp_path / f"{figure}.csv")))
