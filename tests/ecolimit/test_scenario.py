import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ecolimit as el
from ecolimit.files.scenario import built_in
from ibm.model.resolve import resolve
from tests.support import plant, plants

TEXT = built_in()["logistic-selection"].read_text()
MEASURED = """life_cycle = "generations"
[[species]]
name = "birds"
growth = "0"
initial = { table = "birds.csv", column = "Bill", where = { island = "north" }, heritability = 0.25 }
"""


@pytest.mark.parametrize("name", built_in())
def test_built_in_scenarios_survive_writing(name):
    model = el.load(name).changed(seed=3)
    assert el.Model(**tomllib.loads(model.to_toml())) == model


@given(st.text(max_size=30), st.lists(st.floats(0, 1e100), min_size=1, max_size=80))
def test_any_text_and_number_survive_writing(title, values):
    model = plants(plant(fecundity={"distribution": "measured", "values": values}), seed=1)._with(title=title)
    assert el.Model(**tomllib.loads(model.to_toml())) == model


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("growth =", "Growth =").encode(),
    ],
)
def test_a_scenario_reads_however_it_was_saved(tmp_path, content):
    (tmp_path / "mine.toml").write_bytes(content)
    assert el.load(tmp_path / "mine.toml") == el.load("logistic-selection")


def test_a_greek_key_needs_no_quotes(tmp_path):
    text = TEXT.replace("[parameters]", "[parameters]\nσ = 2 # σ = 3").replace("Stabilising", "σ = 4,")
    (tmp_path / "mine.toml").write_text(text, encoding="utf-8")
    model = el.load(tmp_path / "mine.toml")
    assert model.parameters["σ"] == 2 and model.title.startswith("σ = 4,")


@pytest.mark.parametrize("piece", ['\\"', " ", "σ", "σ=1\n", '"""\\'])
def test_a_long_broken_file_is_refused(tmp_path, piece):
    (tmp_path / "mine.toml").write_text('a="' + piece * 200_000 + "\n" + piece * 200_000 + "x", encoding="utf-8")
    with pytest.raises(el.InputError, match="not valid TOML"):
        el.load(tmp_path / "mine.toml")


def test_founders_come_from_a_table_beside_the_scenario(tmp_path):
    (tmp_path / "birds.csv").write_text("island,bill\nNorth,38\nSouth,50\nNorth,NA\nNorth,42\n")
    (tmp_path / "mine.toml").write_text(MEASURED)
    with pytest.warns(el.InputWarning, match="1 of 3 rows lack Bill"):
        model = el.load(tmp_path / "mine.toml")
    assert resolve(model).populations[0].founders.values == (39, 41)
    assert "birds.csv" not in model.to_toml()
    (tmp_path / "mine.toml").write_text(MEASURED.replace("north", "nort"))
    with pytest.raises(el.InputError, match=r"species\[birds\].initial.where: .*Did you mean 'North'"):
        el.load(tmp_path / "mine.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace('"r - a/2 * (z - theta)**2"', "r - z"), r"not valid TOML.*line \d+.*growth = r - z.*quotes"),
        (TEXT.replace("[[species]]", "[species]"), r"Start each species with \[\[species\]\]"),
        (TEXT.replace("a = 0.1", "a = nan"), "parameters.a: needs a finite number"),
        ("format_version = 99\n" + TEXT, "Upgrade ecolimit"),
        ("a = " + "[" * 10**5, "more than 20 deep"),
        ("a." * 10**5 + "a = 1", "more than 20 parts"),
        ("", "life_cycle: is required"),
    ],
    ids=range(7),
)
def test_a_bad_file_gets_its_cause(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(el.InputError, match=message):
        el.load(tmp_path / "mine.toml")


VALUES = [
    "-1",
    "0",
    "1e299",
    "inf",
    "true",
    '""',
    '"z"',
    '"9**9**9**9"',
    '"1/0"',
    "[]",
    "[[1]]",
    "{}",
    "{ a = 1 }",
    "1979-05-27",
    "{ table = 1 }",
    '{ distribution = "gamma" }',
    '{ distribution = "beta", low = 0, high = 1, shape = 1e-9 }',
]


@settings(max_examples=500)
@given(st.sampled_from(sorted(built_in())), st.integers(0, 100), st.sampled_from(VALUES))
def test_any_value_anywhere_gives_a_model_or_a_clear_error(tmp_path, name, place, value):
    lines = el.load(name).to_toml().splitlines()
    place %= len(lines)
    lines[place] = f"{lines[place].partition(' = ')[0]} = {value}"
    (tmp_path / "mine.toml").write_text("\n".join(lines))
    try:
        assert resolve(el.load(tmp_path / "mine.toml")).populations
    except el.InputError as error:
        assert error.field
