import gc
import subprocess
import sys
import weakref

import mesa
import numpy as np
import pandas as pd
import pytest

import ecolimit as el
from ecolimit.combinations import example
from ecolimit.files.scenario import built_in
from ecolimit.visual.board import Board
from tests.support import generations, species

SMALL = {"logistic-selection": {"size": 2}, "patchy-invasion": {"size": 0.2}, "diffuse-coevolution": {"size": 1e-3}}


@pytest.mark.parametrize("name", built_in())
def test_mesa_and_run_give_identical_numbers(name):
    settings = {"time": 2, "record_every": 1, "seed": 7} | SMALL.get(name, {})
    model, run = el.MesaModel(name, **settings), el.simulate(name, replicates=2, **settings)
    model.run_model()
    for variable in ("abundance", "mean", "variance"):
        np.testing.assert_array_equal(model.result()[variable][0], run[variable][0])
    assert list(model.abundance.values()) == run.abundance[0, -1].values.tolist()
    assert Board(model).png(by_trait=True).startswith(b"\x89PNG")


def test_the_collector_holds_the_commands_table(command):
    command("run", "logistic-selection", "--seed", 3, "--size", 1, "--replicates", 2, "--set", "a=0.3", "--out", "o")
    table = pd.read_csv("o/summary.csv", converters=dict.fromkeys(("abundance", "mean", "variance"), float)).query(
        "replicate == 1"
    )
    model = el.MesaModel("logistic-selection", seed=3, size=1, a=0.3, replicate=1)
    model.run_model()
    collected = model.datacollector.get_model_vars_dataframe()
    assert collected[["t", "abundance", "mean"]].values.tolist() == table[["time", "abundance", "mean"]].values.tolist()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_batch_run_replicates_differ():
    parameters = {"scenario": "logistic-selection", "size": 1, "time": 3, "a": [0.1, 0.5]}
    table = pd.DataFrame(mesa.batch_run(el.MesaModel, parameters, iterations=3, display_progress=False))
    assert len(table) == table["mean"].nunique() == 6


def test_agents_are_everyone_in_a_small_run():
    model = el.MesaModel("range-limits", seed=1, size=2, time=3)
    model.datacollector = mesa.DataCollector(agent_reporters={"trait": "trait"})
    for _ in range(2):
        model.step()
        first = model.agents.select(lambda agent: agent.species == "species1")
        assert len(model.agents) == model.count == len(set(model.agents.get("unique_id")))
        assert len(first) / 20 == pytest.approx(model.abundance["species1"])
        assert first.agg("trait", np.mean) == pytest.approx(model.mean["species1"])
        assert np.mean(first.get("pos")) < -10
    assert len(model.datacollector.get_agent_vars_dataframe().xs(2, level="Step")) == model.count


def test_agents_are_a_stable_sample_in_a_large_run():
    model = el.MesaModel("logistic-selection", seed=1, size=20, max_agents=500)
    before, traits = list(model.agents), model.agents.get("trait")
    model.step()
    assert list(model.agents) == before and len(before) == 500
    assert model.agents.get("trait") == model.agents.get("trait") != traits
    assert abs(model.agents.agg("trait", np.mean) - model.mean["focal"]) < 4 * (model.variance["focal"] / 500) ** 0.5


@pytest.mark.parametrize("space", ["well mixed", "classes", "line"])
@pytest.mark.parametrize("inheritance", ["clonal", "loci"])
@pytest.mark.parametrize("life_cycle", ["generations", "birth-death", "annual-plant"])
def test_invaders_join_the_run(life_cycle, inheritance, space):
    settings = {"seed": 1, "size": 50, "time": 3}
    model, alone = (el.MesaModel(example(life_cycle, inheritance, space), **settings) for _ in range(2))
    for each in (model, alone):
        each.step()
    model.add_invaders(1000, mean=-1 if inheritance == "clonal" else None)
    assert model.count == alone.count + 1000 == len(model.agents)
    assert (model.agents.agg("trait", np.mean) < -0.5) == (inheritance == "clonal")
    for each in (model, alone):
        each.step()
    assert model.mean != alone.mean and model.t == 2


def test_invaders_revive_an_extinct_run():
    model = el.MesaModel(generations(species(abundance=5, growth="-50 * (t < 1)")), seed=1)
    model.run_model()
    assert (model.t, model.count, len(model.agents)) == (1, 0, 0)
    model.add_invaders(500)
    model.step()
    assert model.running and model.count > 300


@pytest.mark.parametrize("keywords", [{"aa": 1}, {"size": -1}, {"seed": 0.5}, {"max_agents": -1}])
def test_bad_keywords_are_named(keywords):
    with pytest.raises(el.InputError, match=next(iter(keywords))):
        el.MesaModel(**keywords)


def test_a_model_is_freed():
    kept = weakref.ref(el.MesaModel(size=1))
    gc.collect()
    assert kept() is None


def test_nothing_else_imports_mesa():
    code = (
        "import sys, ecolimit as el, ecolimit.cli; el.simulate, el.sweep, el.analyse; sys.exit('mesa' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_page_renders_as_a_notebook_widget():
    import ipyvuetify
    import solara

    _, context = solara.render(el.view("plant-invasion"), handle_error=False)
    assert {"Reset", "Step", "Add invaders"} <= {
        b.children[0] for b in context.find(ipyvuetify.Btn).widgets if b.children
    }
    context.close()
