import json
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import ecolimit as el
from tests.support import plant, plants

SMALL = "--size", 1, "--replicates", 3, "--time", 2


def test_a_copied_scenario_runs_and_reruns_from_its_output(command):
    assert "logistic-selection" in command("list")[1]
    assert command("new", "logistic-selection")[0] == 0
    status, _, errors = command(
        "run", "logistic-selection.toml", *SMALL, "--set", "a=0.2", "--seed", 7, "--threads", 1, "--out", "first"
    )
    assert (status, errors) == (0, "")
    table = pd.read_csv("first/summary.csv")
    assert list(table)[:6] == ["replicate", "time", "species", "abundance", "mean", "variance"]
    assert table.groupby("replicate").time.last().tolist() == [2, 2, 2]
    assert Path("first/summary.png").read_bytes().startswith(b"\x89PNG")
    assert command("run", "first/run.nc", "--out", "again")[0] == 0
    assert Path("again/summary.csv").read_bytes() == Path("first/summary.csv").read_bytes()
    stored = el.open("first")
    assert (stored.attrs["seed"], stored.model.parameters["a"]) == (7, 0.2)
    assert json.loads(stored.attrs["versions"])["ecolimit"] == el.__version__


def test_output_is_never_silently_overwritten(command):
    solve = "solve", "sedgwick"
    assert [command(*solve)[0], command(*solve)[0]] == [0, 0]
    assert sorted(path.name for path in Path("results").iterdir()) == ["sedgwick-solve", "sedgwick-solve-2"]
    kept = Path("results/sedgwick-solve/summary.csv")
    before, again = kept.read_bytes(), (*solve, "--time", 3, "--out", kept.parent)
    status, _, errors = command(*again)
    assert (status, "--overwrite" in errors, kept.read_bytes()) == (2, True, before)
    assert command(*again, "--overwrite")[0] == 0
    assert kept.read_bytes() != before
    assert [command("new", "sedgwick")[0], command("new", "sedgwick")[0]] == [0, 2]


def test_require_sets_the_exit_status(command):
    command("solve", "sedgwick", "--set", "seeds=150", "--out", "wrong")
    validate = "validate", "sedgwick", "--size", 1000, "--against", "wrong/summary.csv"
    status, text, _ = command(*validate, "--require", "MAP", "--out", "v")
    assert status == 0
    assert re.search(r"against +differs", text)
    report = json.loads(Path("v/report.json").read_text())
    assert {name: limit["verdict"] for name, limit in report["limits"].items()} == {
        "map": "agrees",
        "against": "differs",
    }
    assert report["limits"]["map"]["final"]["SACA"]["abundance"] == pytest.approx(2560.0890)
    assert el.load("v/report.json").run.size == 1000
    page = Path("v/report.html").read_text()
    assert page.split("<body>")[1].strip().startswith(f"<h1>{report['answer']}</h1>")
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)', page))
    assert command(*validate, "--require", "against")[0] == 1


def test_studies_write_their_fixed_keys(command):
    assert command("converge", "plant-invasion", "--sizes", "10,100,1000", "--out", "c")[0] == 0
    assert command("invade", "plant-invasion", "--replicates", 500, "--out", "i")[0] == 0
    assert command("invade", "sedgwick", "--pairs", "--replicates", 100, "--out", "p")[0] == 0
    order, chance = (json.loads(Path(name).read_text()) for name in ("c/convergence.json", "i/invasion.json"))
    assert order["order_low"] < order["order"] < order["order_high"]
    assert chance["low"] < chance["probability"] < chance["high"]
    assert (chance["replicates"], round(chance["predicted"], 4)) == (500, 0.826)
    assert len(pd.read_csv("p/pairs.csv").dropna(subset="probability")) == 6
    for folder in "cip":
        assert el.open(folder).plot().axes


def test_assemble_writes_the_community_or_says_that_it_failed(command):
    assert command("assemble", "two-patch", "--set", "x_opt=0.1", "--span", "-3,3", "--out", "a")[0] == 0
    table = pd.read_csv("a/community.csv")
    assert (list(table), len(table)) == (["species", "abundance", "mean", "variance", "class"], 4)
    assert el.open("a").findings["status"] == "stable"
    status, _, errors = command("assemble", "logistic-selection", "--set", "c=0", "--out", "b")
    assert (status, "did not converge" in errors) == (1, True)
    assert json.loads(Path("b/assembly.json").read_text())["status"] == "failed"


def test_a_structured_run_has_one_row_for_each_species(command):
    assert command("run", "stages-and-resources", *SMALL[2:], "--out", "o")[0] == 0
    table, stored = pd.read_csv("o/summary.csv"), el.open("o")
    assert (len(table), "covariance_young_diet_adult_diet" in table) == (9, True)
    assert stored.abundance.values == pytest.approx(stored.class_abundance.sum("class").values)


def test_interactions_are_written_on_request(command):
    assert (
        command(
            "solve",
            "diffuse-coevolution",
            "--limit",
            "moment-sde",
            "--set",
            "S=4",
            "--time",
            20,
            "--interactions",
            "--out",
            "o",
        )[0]
        == 0
    )
    assert len(pd.read_csv("o/interactions.csv").coevolution.dropna()) == 16
    assert Path("o/network.png").exists()


def test_imported_plants_go_to_a_file_or_to_standard_output(command):
    Path("rates.csv").write_text("species,lambda,s,g\nA,30,0.5,0.1\n")
    Path("alpha.csv").write_text(",A\nA,0.2\n")
    status, text, _ = command("import-plants", "rates.csv", "alpha.csv", "--seeds", 7, "--out", "-")
    assert command("import-plants", "rates.csv", "alpha.csv", "--seeds", 7, "--out", "a.toml")[0] == status == 0
    assert Path("a.toml").read_text() == text
    assert el.solve("a.toml").abundance.values[0, 1, 0] == pytest.approx(7 * (0.45 + 3 / 1.14))


def test_a_runaway_exits_with_1_and_keeps_its_records(command):
    status, _, errors = command("run", "logistic-selection", "--set", "c=0", "--max-individuals", "1e6", "--out", "o")
    assert status == 1
    assert "What was recorded until then is in o" in errors
    assert pd.read_csv("o/summary.csv").time.max() >= 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "logistic-selecton"], "Did you mean 'logistic-selection'"),
        (["run", "missing.toml"], "Check the path"),
        (["run", "logistic-selection", "--set", "thet=1"], "Did you mean 'theta'"),
        (["run", "logistic-selection", "--set", "a"], "NAME=VALUE"),
        (["run", "logistic-selection", "--set", "a=0,5"], "Write it as 0.5"),
        (["run", "logistic-selection", "--set", "eta=-1"], "environmental_variance: is eta = -1"),
        (["run", "logistic-selection", "--set", "V=1", "--replicates", "1"], "below the mean brood"),
        (["run", "logistic-selection", "--time", "0.01"], "whole number of steps"),
        (["run", "logistic-selection", "--time", "1e12"], "more than 20,000,000 rows"),
        (["run", "logistic-selection", "--threads", "0"], "threads: is 0"),
        (["run", "sedgwick", "--rescale", "2"], "applies to generations only"),
        (["solve", "logistic-selection", "--limit", "moment"], "Did you mean 'moments'"),
        (["validate", "sedgwick", "--tolerance", "5"], "0.05 for 5%"),
        (["validate", "sedgwick", "--require", "against"], "Add --against"),
        (["validate", "sedgwick", "--against", "none.csv"], "against: cannot read"),
        (["assemble", "sedgwick"], "no moment equations"),
        (["assemble", "niche-assembly", "--set", "M=0"], "no variance lasts"),
        (["assemble", "niche-assembly", "--limit", "density"], "moments or on no-variance"),
        (["assemble", "niche-assembly", "--span", "1"], "span: is"),
        (["solve", "two-patch", "--limit", "map"], "a limit of discrete generations"),
        (["converge", "sedgwick", "--sizes", "1,x"], "--sizes: 'x'"),
    ],
)
def test_bad_input_exits_with_2_and_a_remedy(command, arguments, message):
    status, _, errors = command(*arguments)
    assert status == 2
    assert message in errors


def test_names_stay_text_in_pages_tables_and_figures(tmp_path):
    names = ["=1+1", "<script>$\\x$", "_ひ"]
    model = plants(*(plant(name, fecundity=2) for name in names), competition={"strength": 0.01})._with(
        title="<b>$\\y$"
    )
    run = el.simulate(model)
    run.save(tmp_path)
    assert set(pd.read_csv(tmp_path / "summary.csv").species) == {"'=1+1", *names[1:]}
    el.validate(model, against=tmp_path / "summary.csv").save(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "<script>" not in page
    assert "<b>" not in page
    assert el.open(tmp_path).identical(run)


def test_help_imports_nothing_heavy():
    script = "import sys, ecolimit.cli; print(sorted({'numpy', 'numba', 'pydantic', 'matplotlib'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "[]\n"


def test_every_public_name_exists():
    assert [getattr(el, name).__name__ for name in el.__all__] == el.__all__
