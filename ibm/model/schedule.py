"""When a run is recorded, and the layout of what it records. Engines and limits share both."""

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ibm.model.community import Community
from ibm.model.errors import InputError
from ibm.model.formula import Array
from ibm.model.schema import Run

OBSERVABLES = ("abundance", "mean", "variance")
SUMMARIES = (*OBSERVABLES, "skewness", "excess_kurtosis")
MAX_RECORDS = 20_000_000  # replicates x times x species
MAX_STEPS = 10**9


def weight(run: Run) -> float:
    """The abundance of one individual."""
    return 1 / (run.size * run.rescale)


def check_scaling(community: Community, run: Run) -> None:
    if community.life_cycle != "generations" and run.rescale != 1:
        raise InputError("run.rescale", "applies to generations only: a plant's year cannot be shortened. Use size.")


def record_times(run: Run, series: int) -> Array:
    """Multiples of `record_every`, and the end. `series` is the number of replicates times species."""
    count = run.time / run.record_every
    if (count + 1) * series > MAX_RECORDS:
        raise InputError(
            "run.record_every",
            f"the run would record more than {MAX_RECORDS:,} rows. Raise record_every, or lower time or replicates.",
        )
    before_end = np.arange(max(1, math.ceil(count - 1e-9))) * run.record_every
    return np.array([*(float(f"{time:.12g}") for time in before_end), run.time])


def steps_in(duration: float, run: Run, field: str) -> int:
    """The number of generations or years in a duration, which must hold a whole number of them."""
    steps = duration * run.rescale
    if steps > MAX_STEPS:
        raise InputError(field, f"needs more than {MAX_STEPS:,} steps. Lower it, or lower rescale.")
    if abs(steps - round(steps)) > 1e-9 * steps:
        raise InputError(
            field,
            f"{duration:g} is not a whole number of steps, which last {1 / run.rescale:g}. Use a multiple of that.",
        )
    return round(steps)


def record_steps(run: Run, times: Array) -> NDArray[np.int64]:
    steps_in(run.time, run, "run.time")
    if times.size > 2:
        steps_in(run.record_every, run, "run.record_every")
    return np.rint(times * run.rescale).astype(np.int64)


def snapshot_records(run: Run, times: Array) -> NDArray[np.int64]:
    """The records at which whole trait distributions are kept: evenly spread, and always the last."""
    return np.unique(np.rint(np.linspace(times.size - 1, 0, run.snapshots))).astype(np.int64)


def trajectories(community: Community, times: Array, values: Mapping[str, Array]) -> xr.Dataset:
    """A dataset of summaries, each given over (replicate, time, species). Extinct species have no traits."""
    alive = values["abundance"] > 0
    variables = {
        name: (("replicate", "time", "species"), data if name == "abundance" else np.where(alive, data, np.nan))
        for name, data in values.items()
    }
    return xr.Dataset(variables, {"replicate": np.arange(len(alive)), "time": times, "species": community.names})
