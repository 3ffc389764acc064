"""The two things that are asked of many replicates: their trajectories, and the outcomes of invasions."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ibm.engines.driving import EngineType, Ensemble
from ibm.engines.execution import Execution
from ibm.engines.plant_rates import is_exchangeable
from ibm.engines.recording import Arrival, Recording, new_output
from ibm.model import schedule
from ibm.model.community import Community
from ibm.model.schema import Run


def cost_per_time(community: Community, run: Run, individuals: float) -> float:
    """Roughly the work in a unit of time, where an individual's generation is 1."""
    counted = not community.inherits and all(is_exchangeable(community, g) for g in range(len(community.populations)))
    return (10 * len(community.populations) + (0 if counted else individuals)) * (
        20 if community.continuous else run.rescale
    )


def simulate(
    community: Community,
    run: Run,
    execution: Execution = Execution(),
    arrival: Arrival = Arrival(),
    engine: EngineType | None = None,
) -> xr.Dataset:
    """Summaries and samples of every replicate. Time starts at the arrival, and records after a stop are missing."""
    recording = Recording(community, run, arrival)
    output = recording.output
    failure = Ensemble(community, run, output, execution, engine, **recording.plan()).fill()
    if arrival.threshold:
        output.summaries[recording.steps > arrival.burn_in + output.outcomes[:, 1:]] = np.nan
    if failure:
        output.summaries[failure.replicate, failure.records :] = np.nan
    data = recording.dataset()
    if arrival.threshold:
        data["outcome"] = "replicate", output.outcomes[:, 0]
    if failure:
        failure.error.partial = data.isel(replicate=slice(failure.replicate + 1))
        raise failure.error
    return data


def invade(
    community: Community,
    run: Run,
    arrival: Arrival,
    replicates: range,
    execution: Execution = Execution(),
    engine: EngineType | None = None,
) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.float64]]:
    """For each replicate: the outcome, the steps from arrival to it, and every population's abundance at arrival."""
    output = new_output(community, run, len(replicates), 1, 0)
    failure = Ensemble(
        community,
        run,
        output,
        execution,
        engine,
        first_replicate=replicates.start,
        steps=arrival.burn_in + schedule.steps_in(run.time, community, run, "invasion.time"),
        arrival=arrival.burn_in,
        threshold=float(arrival.threshold),
        record_steps=np.array([arrival.burn_in], np.int64),
        snapshot_of=np.array([-1], np.int64),
    ).fill()
    if failure:
        raise failure.error
    return output.outcomes[:, 0], output.outcomes[:, 1], output.summaries[:, 0, :, 0] * schedule.weight(run)
