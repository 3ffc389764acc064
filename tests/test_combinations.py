import numpy as np
import pytest

import ecolimit as el
from ecolimit.combinations import CELLS, example, table
from experiments.common import varied
from ibm.model.resolve import resolve
from meanfield import limits
from tests.support import ROOT, tracks


def slow_in_space(cell):
    slow = cell[2] == "rectangle" or (cell[2] == "line" and cell[1] == "infinitesimal")
    return pytest.param(cell, marks=[pytest.mark.verify] * slow, id="-".join(cell))


@pytest.mark.parametrize("cell", list(map(slow_in_space, CELLS)))
def test_individuals_track_their_exact_limit(cell):
    model = example(*cell)
    if not limits.available(resolve(model)):  # plants with a trait in a rectangle; an even start stays even
        flat = el.solve(example(*cell[:2], "line"), time=2).abundance[0, -1, 0]
        runs = el.simulate(model, time=2, size=4000, replicates=16).abundance[:, -1, 0]
        assert abs(runs.mean() - flat) < 5 * runs.std() / 4 < 0.03 * flat
        return
    rescale = 20 if cell[::2] == ("generations", "rectangle") else 1  # its nearest limit has no time step
    settings = {"time": 2, "size": 3000 // rescale, "rescale": rescale, "replicates": 16}
    settings["size"] = max(settings["size"], 1000)
    assert tracks(model, None, varied(model, {"sensitivity": 1.5}), **settings) == (True, False)


@pytest.mark.parametrize("cell", CELLS, ids="-".join)
def test_every_limit_runs_or_is_refused_with_its_reason(cell):
    model = example(*cell).changed(time=1, size=1000, replicates=2, snapshots=1)
    for name in limits.LIMITS:
        if reason := limits.why_not(name, resolve(model)):
            with pytest.raises(el.InputError, match=reason):
                el.solve(model, name)
        else:
            assert np.all(el.solve(model, name).abundance[:, -1] > 1)


def test_the_docs_hold_the_table():
    assert table() in (ROOT / "docs" / "combinations.md").read_text()
