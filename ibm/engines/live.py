"""One replicate that is run a record at a time, and can be looked at and added to in between."""

import numbers
from dataclasses import replace

import numpy as np
import xarray as xr

from ibm.engines.driving import Ensemble
from ibm.engines.execution import Execution
from ibm.engines.protocol import Cursor
from ibm.engines.recording import Recording
from ibm.model import records, schedule
from ibm.model.community import Community
from ibm.model.errors import InputError, shown
from ibm.model.formula import Array
from ibm.model.schema import Run


class Live:
    """Until something is added, its numbers are those of the same replicate of `ensemble.simulate`."""

    def __init__(self, community: Community, run: Run, replicate: int = 0) -> None:
        self.community, self.run = community, run.model_copy(update={"replicates": 1})
        self.recording, self.added = Recording(community, self.run), 0
        plan = self.recording.plan() | {"first_replicate": replicate}
        self._ensemble = Ensemble(community, self.run, self.recording.output, Execution(threads=1), None, **plan)
        self.engine = self._ensemble.idle[0]
        self.engine.cursor = Cursor(end=1)
        self.advance()

    @property
    def records(self) -> int:
        return self.engine.cursor.record

    @property
    def finished(self) -> bool:
        return self.records == self.recording.times.size

    def advance(self) -> None:
        if not self.finished:
            self.engine.cursor.halt = self.records + 1
            self._ensemble.drive(self.engine)

    def summary(self, first: int) -> dict[str, Array]:
        """By name, and then by species and record from this one on."""
        moments = self.recording.moments(slice(first, self.records))
        whole = records.pooled(moments, len(self.community.classes)) if self.community.structured else moments
        return {name: values[0].T for name, values in records.columns(self.community, whole).items()}

    def dataset(self) -> xr.Dataset:
        data, now = self.recording.dataset().copy(deep=True), self.recording.times[self.records - 1]
        return data.sel({name: slice(now) for name in ("time", "snapshot") if name in data.dims})

    def add(self, species: int, count: int, mean: float | None) -> None:
        """More founders of a species, in the class that had most. `mean` is that of their first trait."""
        community = self.community
        if not (isinstance(count, numbers.Real) and 1 <= count <= 10**8 and count == int(count)):
            raise InputError("count", f"is {shown(count)}. Give a whole number from 1 to 100,000,000.")
        entry = max(community.classes_of(species), key=lambda own: own.founders.abundance)
        founders, placing = replace(entry.founders, abundance=count * schedule.weight(self.run)), entry.placing
        if mean is not None:
            if entry.loci or not community.inherits or not (isinstance(mean, numbers.Real) and abs(mean) < 1e100):
                raise InputError("mean", "needs a finite number, and an inherited trait without loci. Leave it out.")
            values = tuple(value + mean - founders.mean for value in founders.values)
            founders = replace(founders, means=np.r_[mean, founders.means[1:]], values=values)
            placing = placing and replace(placing, mean=None)
        populations = tuple(
            replace(own, founders=founders, placing=placing)
            if own is entry
            else replace(own, founders=replace(own.founders, abundance=0))
            for own in community.populations
        )
        self.added += 1
        seed = int(np.random.SeedSequence([self.run.seed, self.added]).generate_state(1)[0])
        run = self.run.model_copy(update={"seed": seed, "time": self.recording.times[1], "snapshots": 0})
        self.engine.admit(Live(replace(community, populations=populations), run).engine)
