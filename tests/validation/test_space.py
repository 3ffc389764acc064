import numpy as np
import pytest
from PIL import Image

import ecolimit as el
from experiments.common import varied
from tests.support import species


def crowded(radius):
    member = species(growth="1.5 - 0.3 * z^2", sensitivity="1 + 0.8 * cos(pi * x)", dispersal={"diffusion": 0.05})
    member["initial"]["abundance"] = 5
    space = {"x": [0, 10 / 3], "radius": radius}
    return el.Model(life_cycle="generations", space=space, species=[member], competition={"strength": 1})


@pytest.mark.verify
def test_a_wide_radius_is_named_as_the_cause(tmp_path):
    """The time step adds a gap of 1 / rescale, which is to stay inside the tolerance."""
    found = el.validate(crowded(0.8), ["nonlocal-moments", "moments"], time=2, size=200, rescale=40, replicates=24)
    limits = found.findings["limits"]
    assert limits["nonlocal-moments"]["verdict"] != "differs"
    assert (limits["moments"]["verdict"], limits["moments"]["cause"]) == ("differs", "interaction radius")
    assert "fronts" not in limits["moments"]
    assert "Profiles" in found.save(tmp_path)[-1].read_text()


def spreading():
    return varied(el.load("range-expansion", U=0.1), space={"x": [-25, 25]}).changed(time=6, replicates=24)


@pytest.mark.verify
def test_fronts_lag_and_the_report_says_so(tmp_path):
    found = el.validate(spreading(), "map", size=100, replicates=128)
    own = found.findings["limits"]["map"]
    assert own["verdict"] == "differs"
    assert own["behind_the_front"]["verdict"] != "differs" and abs(own["behind_the_front"]["gap"]) < 0.3
    assert all(front["lag"] > 5 * front["error"] for front in own["fronts"]) and len(own["fronts"]) == 2
    assert "1/log(size)^2" in found.save(tmp_path)[-1].read_text()


def test_individuals_converge_to_density_behind_the_front():
    found = el.converge(spreading().changed(replicates=12), sizes=[10, 40, 160], limit="density")
    assert found.findings["behind_the_front"] and "no power law" in found.findings["answer"]
    assert 0.35 < found.findings["order"] < 0.7


@pytest.mark.verify
def test_the_bias_behind_the_front_falls_within_the_tolerance():
    found = el.validate(spreading().changed(rescale=20), "density", size=4000)
    assert found.findings["limits"]["density"]["behind_the_front"]["verdict"] == "agrees"


def test_range_limits_sympatry_and_displacement(command):
    assert command("solve", "range-limits", "--limit", "moments", "--time", 30, "--out", "s")[0] == 0
    status, out, _ = command("ranges", "s", "--out", "r")
    found = el.open("r").findings
    first, second = found["species"].values()
    assert status == 0 and "share an extent" in out
    assert first["range_low"] == -50 and 0 < first["range_high"] < 2
    assert second["range_low"] == pytest.approx(-first["range_high"])
    assert 10 < found["pairs"][0]["sympatry"] < 30 and found["pairs"][0]["displacement"] < -1


@pytest.mark.parametrize("name", ["range-limits", "patchy-invasion"])
@pytest.mark.verify
def test_every_view_and_the_animation(name, tmp_path):
    run = el.simulate(name, time=1, record_every=0.5, size=0.2, replicates=2)
    for view in [None, "totals", "profiles", "space-time"] + ["maps"] * ("y" in run.dims):
        assert run.plot(view).png(20).startswith(b"\x89PNG")
    assert Image.open(run.animate(tmp_path / "a.gif")).n_frames == 3


@pytest.mark.parametrize("verb", [el.invade, el.assemble, el.analyse])
def test_verbs_for_well_mixed_models_say_so(verb):
    with pytest.raises(el.InputError, match="without continuous space"):
        verb("range-limits")


RASTER = """life_cycle = "generations"
[space]
x = [0, 3]
y = [0, 2]
radius = 1
spacing = 1
rasters.soil = {{ table = "soil.csv"{} }}
[[species]]
name = "a"
growth = 0
initial = {{ density = "soil" }}
"""
CELLS = "X;Y;pH\r\n2,5;1,5;3\r\n0,5;1,5;1,5\r\n1,5;1,5;2\r\n0,5;0,5;4\r\n1,5;0,5;5\r\n2,5;0,5;6\r\n"


@pytest.mark.parametrize(
    ("column", "text", "problem"),
    [
        ("", "1.5,2,3\n4,5,6\n", None),
        ("", "Soil in May\n\n1,5;2;3\r\n4;5;6\r\n", None),
        ("", "1.5 2 3\n4 5 6e0\n", None),
        (', column = "ph"', CELLS, None),
        ("", CELLS, "name the column"),
        ("", "1,2,3\n4,5\n", "not a grid"),
        ("", "1,,3\n4,5,6\n", "lacks a value"),
        (', column = "ph"', CELLS.replace("0,5;0,5;4\r\n", ""), "exactly once"),
    ],
)
def test_rasters_are_read_north_up(tmp_path, column, text, problem):
    (tmp_path / "soil.csv").write_text(text, newline="")
    (tmp_path / "a.toml").write_text(RASTER.format(column))
    if problem:
        with pytest.raises(el.InputError, match=problem):
            el.load(tmp_path / "a.toml")
        return
    start = el.solve(tmp_path / "a.toml", "moments", time=1).local_density[0, 0, 0]
    assert start.values == pytest.approx(np.array([[4, 1.5], [5, 2], [6, 3]]), rel=5e-3)
