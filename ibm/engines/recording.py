"""What a run records: the arrays that engines fill, and the dataset that they become."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ibm.engines import genetic_records
from ibm.engines.populations import SUMMARIES
from ibm.engines.protocol import Output
from ibm.model import fields, records, schedule
from ibm.model.community import Community
from ibm.model.formula import Array
from ibm.model.schema import Run
from ibm.numerics.terrain import TALLIES

SAMPLE_SIZE = 2**15  # breeding values per species and snapshot, over all replicates
MAX_SAMPLES = 2**22


@dataclass(frozen=True)
class Arrival:
    """The last species arrives after `burn_in` steps; a run stops when it is lost or numbers `threshold`."""

    burn_in: int = 0
    threshold: float = 0.0


def new_output(community: Community, run: Run, replicates: int, times: int, snapshots: int) -> Output:
    count, traits = len(community.populations), len(community.traits)
    cells = [axis.cells for axis in community.space.axes] if community.space and snapshots else [0]
    fields.check_size(replicates * times * count, cells, "lower space.cells or replicates, or set snapshots = 0")
    summaries = np.full((replicates, times, count, SUMMARIES + (traits > 1) * traits * (1 + traits)), np.nan)
    summaries[..., 0] = 0
    sample = max(1, min(SAMPLE_SIZE, MAX_SAMPLES // max(1, snapshots * count)) // replicates)
    return Output(
        **genetic_records.arrays(community, run, replicates, times, snapshots),
        summaries=summaries,
        levels=np.full((replicates, times, len(community.resources)), np.nan),
        samples=np.full((replicates, snapshots, count, sample), np.nan),
        fields=np.zeros((replicates, times, count, math.prod(cells), TALLIES)),
        outcomes=np.zeros((replicates, 2), np.int64),
    )


class Recording:
    def __init__(self, community: Community, run: Run, arrival: Arrival = Arrival()) -> None:
        schedule.check_scaling(community, run)
        self.community, self.run, self.arrival = community, run, arrival
        self.times = schedule.record_times(run, run.replicates * len(community.populations))
        self.steps = schedule.record_steps(community, run, self.times) + arrival.burn_in
        self.snapshots = schedule.snapshot_records(run, self.times)[: None if community.inherits else 0]
        self.output = new_output(community, run, run.replicates, self.times.size, self.snapshots.size)

    def plan(self) -> dict[str, Any]:
        snapshot_of = np.full(self.times.size, -1, np.int64)
        snapshot_of[self.snapshots] = np.arange(self.snapshots.size)
        stop = {
            "steps": int(self.steps[-1]),
            "arrival": self.arrival.burn_in,
            "threshold": float(self.arrival.threshold),
        }
        return {"first_replicate": 0, "record_steps": self.steps, "snapshot_of": snapshot_of, **stop}

    def moments(self, chosen: slice = slice(None)) -> records.Moments:
        """By replicate, and at some of the records."""
        rows, traits = self.output.summaries[:, chosen], len(self.community.traits)
        joint = rows[..., SUMMARIES:] if traits > 1 else rows[..., 1:3]
        covariance = joint[..., traits:].reshape(*rows.shape[:-1], traits, traits)
        abundance, levels = rows[..., 0] / (self.run.size * self.run.rescale), self.output.levels[:, chosen]
        return records.Moments(abundance, joint[..., :traits], covariance, levels, rows[..., 3:SUMMARIES])

    def _fields(self) -> list[Array]:
        assert self.community.space
        space, (count, first, second) = self.community.space, np.moveaxis(self.output.fields, -1, 0)
        cells = [axis.cells for axis in space.axes]
        with np.errstate(all="ignore"):
            density = count * (schedule.weight(self.run) * math.prod(cells) / space.area)
            density[np.isnan(self.output.summaries[..., 0])] = np.nan
            found = density, self.community.start()[1][:, :1] + first / count, second / count - (first / count) ** 2
        return [each.reshape(*count.shape[:-1], *cells) for each in found]

    def dataset(self) -> xr.Dataset:
        community, output = self.community, self.output
        more: dict[str, Any] = {}
        if self.snapshots.size:
            axes = "replicate", "snapshot", "species", "individual"
            more["snapshot"] = self.times[self.snapshots]
            more["breeding_value"] = records.by_population(community, axes, output.samples)
        if community.sexual.any():
            more |= genetic_records.variables(community, output, self.snapshots)
        data = records.trajectories(community, self.times, self.moments(), more)
        if community.space and output.fields.size:
            return fields.with_fields(community.space, data, *self._fields())
        return data
