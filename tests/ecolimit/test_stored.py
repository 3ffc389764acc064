"""Files as each format version wrote them. They are never made again: a new format gets a new folder."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ecolimit as el
from ecolimit import sweeps

STORED = Path(__file__).with_name("stored") / "1"


def test_a_run_opens_whole(tmp_path):
    run = el.open(STORED / "run.nc")
    pd.testing.assert_frame_equal(run.to_dataframe(), pd.read_csv(STORED / "summary.csv"), check_dtype=False)
    np.testing.assert_allclose(run.local_density.sum("x"), run.abundance)
    assert el.ranges(run).range_high.max() == 4
    assert len([line for line in run.to_vcf(tmp_path / "a.vcf").read_text().splitlines() if line[0] != "#"]) == 4
    run.save(tmp_path)
    assert el.open(tmp_path).identical(run)


def test_a_scenario_is_the_model_of_its_run():
    model, stored = el.load(STORED / "scenario.toml"), el.open(STORED / "run.nc")
    assert model == stored.model and model.parameters == {"σ": 0.5}
    assert stored.data_vars.keys() <= el.simulate(model).data_vars.keys()


def test_findings_can_be_made_again(command):
    assert command("run", STORED / "assembly.json", "--out", "again")[0] == 0
    assert el.open("again").abundance.values == pytest.approx([0.633969] * 2, rel=1e-5)


def test_a_sweep_takes_its_finished_point_from_the_checkpoint(tmp_path, monkeypatch):
    shutil.copy(STORED / "point-0.checkpoint.npz", tmp_path)
    monkeypatch.setattr(sweeps, "_point", lambda *_, **__: pytest.fail("the point was run again"))
    swept = el.sweep(STORED / "scenario.toml", {"σ": [0.5]}, checkpoint=tmp_path, resume=True, threads=1)
    np.testing.assert_array_equal(swept.abundance[0], el.open(STORED / "run.nc").abundance)
