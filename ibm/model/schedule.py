"""Size, rescaling, and when a run is recorded. Engines and limits share them."""

import math

import numpy as np
from numpy.typing import NDArray

from ibm.model.community import Community
from ibm.model.errors import InputError
from ibm.model.formula import Array
from ibm.model.schema import Run

MAX_RECORDS = 20_000_000  # replicates x times x species
MAX_STEPS = 10**9
TICKS = 10**9  # to a unit of continuous time, so that every engine can count its time in steps


def weight(run: Run) -> float:
    """The abundance of one individual."""
    return 1 / (run.size * run.rescale)


def check_scaling(community: Community, run: Run) -> None:
    if community.life_cycle != "generations" and run.rescale != 1:
        raise InputError("run.rescale", "applies to generations only, whose length it sets. Use size.")
    for population in () if community.continuous else community.populations:
        if (leaving := sum(rate.formula.value for rate in population.moves) / run.rescale) > 1 + 1e-12:
            raise InputError(
                f"species[{population.name}].transitions",
                f"the chances of leaving a class in one step add up to {leaving:g}. Lower them to 1 at most.",
            )


def spatial_step(community: Community) -> float:
    """The time between the moves of diffusion: about a tenth of that of growth or birth, in the series 1, 2, 5."""
    assert community.space
    if community.space.step:
        return community.space.step
    fastest, cells = 0.0, [64] * len(community.space.axes)
    for own in community.populations:
        mean = own.placing and own.placing.mean
        z = community.space.on_cells(mean, cells) if mean else own.founders.mean
        rates = community.space.on_cells((own.birth if community.continuous else own.growth).formula, cells, z)
        fastest = max(fastest, float(np.max(rates, where=np.isfinite(rates), initial=0)))
    wanted = 0.1 / min(max(fastest, 1e-9), 1e9) if fastest else 0.1
    unit = 10.0 ** math.floor(math.log10(wanted) + 1e-9)
    return unit * max(k for k in (1, 2, 5) if k * unit <= wanted * (1 + 1e-6))


def steps_per_unit(community: Community, run: Run) -> int:
    return TICKS if community.continuous else run.rescale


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


def steps_in(duration: float, community: Community, run: Run, field: str) -> int:
    """The number of generations or years in a duration, which must hold a whole number of them."""
    steps = duration * run.rescale
    if steps > MAX_STEPS:
        raise InputError(field, f"needs more than {MAX_STEPS:,} steps. Lower it, or lower rescale.")
    if community.continuous:
        if 0 < duration < 1e-6:
            raise InputError(field, f"is {duration:g}, and the clock needs 1e-6 or more. Change the unit of time.")
        return round(duration * TICKS)
    if abs(steps - round(steps)) > 1e-9 * steps:
        raise InputError(
            field,
            f"{duration:g} is not a whole number of steps, which last {1 / run.rescale:g}. Use a multiple of that.",
        )
    return round(steps)


def record_steps(community: Community, run: Run, times: Array) -> NDArray[np.int64]:
    steps_in(run.time, community, run, "run.time")
    if times.size > 2:
        steps_in(run.record_every, community, run, "run.record_every")
    return np.rint(times * steps_per_unit(community, run)).astype(np.int64)


def snapshot_records(run: Run, times: Array) -> NDArray[np.int64]:
    """The records at which whole trait distributions are kept: evenly spread, and always the last."""
    return np.unique(np.rint(np.linspace(times.size - 1, 0, run.snapshots))).astype(np.int64)
