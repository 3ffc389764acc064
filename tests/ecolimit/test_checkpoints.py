import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import ecolimit as el
from ecolimit.combinations import example
from ecolimit.files import checkpoints
from ecolimit.files.checkpoints import Checkpoints
from tests.support import everything

LONG = {  # a second or two each
    "generations": el.load("logistic-selection").changed(replicates=3, size=100),
    "birth-death": el.load("niche-assembly").changed(replicates=3, size=8000, time=100),
    "annual-plant": el.load("plant-sensitivity").changed(replicates=3, size=500, time=300),
}


def started(model, folder):
    """Returns once the command has written a checkpoint."""
    (folder / "m.toml").write_text(model.to_toml())
    arguments = [sys.executable, "-m", "ecolimit", "run", "m.toml", "--checkpoint-every", "0.05"]
    process = subprocess.Popen(arguments, cwd=folder, stderr=subprocess.PIPE, text=True)
    while not checkpoints.saved_in(folder / "results/m-run/checkpoints"):
        assert process.poll() is None
        time.sleep(0.005)
    return process


@pytest.mark.parametrize("life_cycle", LONG)
def test_a_killed_run_resumes_to_the_same_bits(life_cycle, tmp_path, command):
    unbroken = el.simulate(LONG[life_cycle])
    with started(LONG[life_cycle], tmp_path) as process:
        time.sleep(np.random.default_rng(len(life_cycle)).uniform(0, 0.2))
        process.kill()
    assert process.returncode == -signal.SIGKILL
    status, _, error = command("run", "m.toml", "--resume", "--threads", 1)
    assert (status, error) == (0, "")
    assert el.open("results/m-run").identical(unbroken)


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_run_and_keeps_the_work(sent, tmp_path, command):
    with started(LONG["generations"].changed(time=10_000), tmp_path) as process:
        process.send_signal(sent)
        assert "--resume" in process.communicate(timeout=30)[1] and process.returncode == 128 + sent
    assert "unfinished work" in command("run", "m.toml", "--out", "results/m-run")[2]


class Interrupting(Checkpoints):
    """Stops the study at every checkpoint."""

    def save(self, name, arrays):
        super().save(name, arrays)
        if arrays["parked"] or len(arrays["waiting"]):
            self.parked = int(arrays["parked"])
            raise KeyboardInterrupt


MODELS = {
    "niches": el.load("character-displacement").changed(size=4000, time=6),
    "classes and resources": everything(size=10_000),
    "plant niches": el.load("plant-niches").changed(size=300, time=100),
    **{
        cycle: example(cycle, "loci", "line").changed(size=20_000, time=time)
        for cycle, time in (("generations", 30), ("birth-death", 3), ("annual-plant", 30))
    },
}


@pytest.mark.parametrize("name", MODELS)
def test_every_part_of_an_engine_is_kept(name, tmp_path):
    model, within = MODELS[name].changed(replicates=1), 0
    unbroken = el.simulate(model)
    for attempt in range(4):
        store = (Interrupting if attempt < 3 else Checkpoints)(
            tmp_path, {"kind": "", "scenario": "", "options": ""}, 0.02 if attempt < 3 else 60
        )
        try:
            found = el.simulate(model, checkpoint=store, threads=1 + attempt % 2)
        except KeyboardInterrupt:
            within += store.parked
    assert within and found.identical(unbroken)


def test_other_models_and_damage_are_refused(tmp_path):
    settings = {"size": 1, "replicates": 2, "checkpoint": tmp_path, "checkpoint_every": 1e-6}
    el.simulate("logistic-selection", **settings)
    (path,) = checkpoints.saved_in(tmp_path)
    with pytest.raises(el.InputError, match="holds earlier work"):
        el.simulate("logistic-selection", **settings)
    with pytest.raises(el.InputError, match=r"different model: it has 'a = 0.1' where this one has 'a = 0.2'"):
        el.simulate("logistic-selection", parameters={"a": 0.2}, resume=True, **settings)
    with pytest.raises(el.InputError, match="is from run, not from validate"):
        el.validate("logistic-selection", resume=True, **settings)
    whole = path.read_bytes()
    flipped = bytearray(whole)
    flipped[len(whole) // 2] ^= 1
    for content in (whole[:-100], flipped, b""):
        path.write_bytes(content)
        with pytest.raises(el.InputError, match="is damaged"):
            el.simulate("logistic-selection", resume=True, **settings)
        assert path.read_bytes() == content
