"""The limits of one run, each solved once, and the split of a gap along their ladder."""

import numpy as np
import xarray as xr

from ibm.model.community import Community
from ibm.model.errors import EcolimitError
from ibm.model.formula import Array
from ibm.model.schedule import OBSERVABLES, record_times
from ibm.model.schema import Run
from meanfield import limits
from validation.scales import average, observed

SAMPLING, EQUATIONS, UNRESOLVED = "sampling error", "equations", "unresolved"
REMEDIES = {
    SAMPLING: "More replicates shrink it.",
    "finite size": "More individuals (a larger size) shrink it.",
    "time step": "Shorter generations (a larger rescale) shrink it.",
    "closure": "The trait distribution is not normal, and more individuals will not help: use a density limit.",
    EQUATIONS: "The table does not follow the model's own limits: check its equations and parameters.",
    UNRESOLVED: "A limit on the way to this one could not be solved, so the gap cannot be split.",
}


def sample_size(replicates: int) -> int:
    """The replicates of a stochastic limit: enough that most of the sampling error is the individuals'."""
    return max(replicates, min(4 * replicates, 4000))


class Solutions:
    """Values by replicate, time, species and observable, which are missing from where a limit failed."""

    def __init__(self, community: Community, run: Run) -> None:
        self.community, self.run = community, run
        self.data: dict[str, xr.Dataset | None] = {}
        self.failures: dict[str, EcolimitError] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self.data:
            run = self.run.model_copy(update={"replicates": sample_size(self.run.replicates)})
            try:
                self.data[name] = limits.solve(self.community, run, name)
            except EcolimitError as error:
                self.data[name], self.failures[name] = error.partial, error
        if (data := self.data[name]) is not None:
            return observed(data)
        return np.full((1, record_times(self.run, 1).size, len(self.community.species), len(OBSERVABLES)), np.nan)

    def steps(self, name: str, top: Array) -> dict[str, Array]:
        """The differences in the mean from `top` (the individuals) down to a limit, by the error that each adds."""
        steps = {}
        for rung in limits.ladder(name, self.community):
            below = average(self[rung])
            steps[limits.LIMITS[rung].adds], top = top - below, below
        return steps


def cause_of(gap: float, parts: dict[str, float], sampling: float) -> str:
    """The part that does most to open a gap. The first is measured on the individuals, so it holds their noise."""
    if not abs(gap) > sampling:
        return SAMPLING
    if np.isnan(list(parts.values())).any():
        return UNRESOLVED
    pushes = {name: part * np.sign(gap) for name, part in parts.items()}
    first = next(iter(pushes))
    if pushes[first] < sampling and len(pushes) > 1:
        del pushes[first]
    return max(pushes, key=lambda name: pushes[name])
