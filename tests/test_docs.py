import re

import pytest

import ecolimit as el
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(language):
    blocks = ((page, re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)) for page in PAGES)
    return [pytest.param(text, id=page.stem) for page, texts in blocks for text in texts]


@pytest.mark.parametrize("code", examples("python"))
def test_python_examples_give_a_result(code):
    names = {}
    exec(code, names)
    assert any(isinstance(value, el.Result) for value in names.values())


@pytest.mark.parametrize("text", examples("toml"))
def test_scenario_examples_run(text, tmp_path):
    (tmp_path / "example.toml").write_text(text)
    assert el.simulate(tmp_path / "example.toml", replicates=1, time=1).abundance.min() > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([\w/.-]*)#?([\w-]*)\)", page.read_text()):
        target = (page.parent / name if name else page).read_text(errors="ignore")
        headings = re.findall(r"(?m)^#+ (.*)", target)
        assert not anchor or anchor in [heading.lower().replace(" ", "-") for heading in headings]
