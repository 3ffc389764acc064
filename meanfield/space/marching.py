"""The time loop of every limit in space.

Moves and local change alternate (Strang 1968), which is of second order. Unless the user fixes the step, a solution
with twice the step, on the coarser cells that go with that, tells the error, and the step shrinks until that is small.
"""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import xarray as xr

from ibm.model import fields, records, schedule
from ibm.model.community import Community
from ibm.model.errors import EcolimitError, InputWarning, RunError
from ibm.model.formula import Array
from ibm.model.records import Moments
from ibm.model.schema import Run
from meanfield.averages import pieces, time_breaks
from meanfield.profiles import with_profiles
from meanfield.space.cells import BLOCK, Cells
from meanfield.space.transport import Transport

ERROR = {1: 1e-3, 2: 1e-2}  # relative, in abundance over twentieths of each axis; by the number of axes
MOST_WORK = 2e9  # values times steps, past which that error is not pursued
EMPTY = 1e-200  # of a species' greatest density; less is 0, because subnormal numbers are slow


class Flow(ABC):
    """The state of a limit, and what changes it. `step` is the time between moves."""

    values: int  # that it holds

    def __init__(self, community: Community, step: float, with_radius: bool) -> None:
        self.community, self.step, self.with_radius = community, step, with_radius
        self.cells = Cells(community, step, with_radius)
        self.transport = Transport(self.cells)
        self.wandering = [
            g
            for g, own in enumerate(community.populations)
            if own.movement and (own.movement.diffuses or not community.continuous)
        ]

    @abstractmethod
    def move(self, duration: float) -> None:
        """Diffusion; for generations also mutation."""

    @abstractmethod
    def select(self, t: float, duration: float) -> None:
        """Growth, death and competition."""

    @abstractmethod
    def breed(self, t: float, duration: float) -> None:
        """Births in continuous time."""

    @abstractmethod
    def fields(self) -> Array:
        """Density, mean and variance, by species and cell."""

    @abstractmethod
    def profiles(self) -> list[Array]:
        """The trait density of each species over the whole habitat."""

    def advance(self, start: float, end: float) -> None:
        count = math.ceil((end - start) / self.step - 1e-9)
        dt = (end - start) / count
        self.move(dt / 2)
        for k in range(count):
            t = start + k * dt
            if self.community.continuous:
                self.select(t, dt / 2)
                self.breed(t + dt / 2, dt)
                self.select(t + dt / 2, dt / 2)
            else:
                self.select(t, dt)
            self.move(dt if k < count - 1 else dt / 2)


def runge_kutta(change: Callable[[Array], Array], state: Array, dt: float) -> Array:
    """The classical step. For births it only ever adds."""
    first = change(state)
    second = change(state + dt / 2 * first)
    third = change(state + dt / 2 * second)
    return state + dt / 6 * (first + 2 * (second + third) + change(state + dt * third))


def _dataset(flow: Flow, times: Array, local: Array) -> xr.Dataset:
    """`local` is by field, time, species and cell."""
    density, mean, variance = (
        each.reshape(1, *each.shape[:2]) for each in fields.regrouped(local, [1] * (local.ndim - 3))
    )
    totals = Moments(density * flow.cells.space.area, mean[..., None], variance[..., None, None], density[..., :0])
    return records.trajectories(flow.community, times, totals)


def march(flow: Flow, run: Run, stepped: bool = False) -> xr.Dataset:
    """With `stepped`, the flow has steps of its own, which jumps in the rates do not cut."""
    community, cells = flow.community, flow.cells
    times = schedule.record_times(run, len(community.populations))
    snapshots, breaks = (
        schedule.snapshot_records(run, times),
        np.zeros(0) if stepped else time_breaks(community, run.time),
    )
    fields.check_size(times.size * len(community.populations), cells.shape, "or space.spacing")
    if run.time / flow.step > schedule.MAX_STEPS:
        raise RunError(
            f"The limit needs more than {schedule.MAX_STEPS:,} steps. Raise space.step, or shorten the time."
        )
    local, profiles = np.full((3, times.size, len(community.populations), *cells.shape), np.nan), list[list[Array]]()

    def dataset() -> xr.Dataset:
        data = fields.with_fields(cells.space, _dataset(flow, times, local), *local[:, None])
        return with_profiles(community, data, times[snapshots], profiles)

    for k, time in enumerate(times):
        try:
            with np.errstate(all="ignore"):
                for piece in pieces(times[k - 1], time, breaks) if k else ():
                    flow.advance(*piece)
                found = flow.fields()
            if not np.all(found[0] < 1e280):
                raise RunError(f"The limit runs away near t = {time:g}. Add competition or stabilising selection.")
        except EcolimitError as error:
            error.partial = dataset()
            raise
        local[:, k] = found
        if k in snapshots:
            profiles.append(flow.profiles())
    return dataset()


def _error(fine: xr.Dataset, coarse: xr.Dataset) -> float:
    """Of the finer, by Richardson's rule."""
    zones = [BLOCK] * (fine.local_density.ndim - 3)
    first, second = (
        fields.regrouped((data[name].values[0] for name in fields.FIELDS), zones)[0].reshape(
            *fine.abundance.shape[1:], -1
        )
        for data in (fine, coarse)
    )
    return float(np.max(np.abs(first - second).sum(axis=-1) / np.maximum(first.sum(axis=-1).max(axis=0), 1e-300))) / 3


def checked(community: Community, run: Run, attempt: Callable[[float], tuple[Flow, xr.Dataset]]) -> xr.Dataset:
    """`attempt` solves with a step."""
    assert community.space
    if community.space.step:
        return attempt(community.space.step)[1]
    allowed, step = ERROR[len(community.space.axes)], schedule.spatial_step(community) * len(community.space.axes)
    step = min(step, run.record_every / 2, run.time / 2)
    coarse, (flow, fine) = attempt(2 * step)[1], attempt(step)
    while (error := _error(fine, coarse)) > allowed and 4 * flow.values * run.time / step < MOST_WORK:
        if step < schedule.spatial_step(community) / 20:
            break
        step, coarse = step / 2, fine
        flow, fine = attempt(step)
    if error > 5 * allowed:
        warnings.warn(f"The limit's error may be {error:.1%}. Set a smaller space.step to lower it.", InputWarning, 2)
    return fine
