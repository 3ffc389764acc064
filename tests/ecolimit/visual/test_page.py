import pytest
from playwright.sync_api import expect

import ecolimit as el
from tests.browser import served

FLAT = """title = "<b>Flat</b> land"
life_cycle = "generations"
parameters = { r = 1.0, D = 0.5 }
space = { x = [0, 10], y = [0, 10], radius = 1 }
competition = { strength = 1 }
run = { time = 200, size = 10 }
[[species]]
name = "$x^$"
growth = "r"
dispersal = { diffusion = "D" }
initial = { density = "x < 3" }
"""


@pytest.fixture(scope="module")
def visit(tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "flat.toml"
    path.write_text(FLAT)
    with served(path) as opened:
        yield opened


@pytest.fixture
def page(visit):
    opened = visit()
    yield opened
    opened.page.close()


@pytest.mark.parametrize("scenario", ["plant-invasion", "logistic-selection", None])
def test_play_slide_invade_and_reset(page, scenario):
    page.says("<b>Flat</b> land")
    if scenario:
        before = page.status.inner_text()
        page.choose(scenario)
        page.says(el.load(scenario).title)
        expect(page.status).not_to_have_text(before)
        page.enter("time", 200)
        page.settled()
    (_, founders), first = page.state(), page.image()

    page.press("▶")
    expect(page.status).not_to_contain_text("t = 0:")
    page.press("❚❚")
    expect(page.page.get_by_role("button", name="Step")).to_be_enabled()
    page.page.wait_for_timeout(700)  # for a step that was under way
    (time, count), before = page.state(), page.status.inner_text()
    assert time > 0 and page.image() != first

    page.drag("run-size", 8 / 12)  # five times the scenario's
    expect(page.status).not_to_have_text(before)
    page.settled()
    assert page.state()[0] == time and page.state()[1] > 2.5 * count

    count = page.state()[1]
    page.enter("Individuals", 25)
    page.press("Add invaders")
    page.shows(f"{count + 25:,.0f} individuals")

    page.press("Reset")
    page.shows("t = 0:")
    assert page.state()[1] == pytest.approx(5 * founders, rel=0.05)
    page.press("Step")
    page.shows("t = 1:")


def test_trouble_shows_a_message_and_the_page_goes_on(page, tmp_path):
    page.enter("D", -1)
    page.says("species[$x^$].dispersal.diffusion")
    page.enter("D", 0.25)
    page.enter("r", -50)
    expect(page.page.get_by_text("dispersal.diffusion")).to_have_count(0)
    page.settled()
    page.press("Step")
    page.says("Everyone has died out")
    page.press("Add invaders")
    page.shows("t = 1: 10 individuals")
    page.press("Step")
    page.shows("t = 2: 0 individuals")

    with page.page.expect_download() as download:
        page.press("Save as a scenario file")
    download.value.save_as(tmp_path / "saved.toml")
    assert el.load(tmp_path / "saved.toml").parameters == {"r": -50, "D": 0.25}

    page.enter("Or the path of your file", tmp_path / "missing.toml")
    page.says("neither a file nor a built-in")
    page.enter("Or the path of your file", tmp_path / "saved.toml")
    page.shows("t = 0:")
    expect(page.page.get_by_label("r", exact=True)).to_have_value("-50.0")


def test_a_page_can_be_left_playing(visit):
    """The fixture then checks that Ctrl-C still ends the server."""
    page = visit()
    page.press("▶")
    expect(page.status).not_to_contain_text("t = 0:")
