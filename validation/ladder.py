"""The limits of one run, each solved once, and the split of a gap along their ladder."""

import numpy as np
import xarray as xr

from ibm.model.community import Community
from ibm.model.errors import EcolimitError
from ibm.model.formula import Array
from ibm.model.records import observables
from ibm.model.schedule import record_times
from ibm.model.schema import Run
from meanfield import limits
from validation.scales import average, observed, series_names

SAMPLING, EQUATIONS, UNRESOLVED = "sampling error", "equations", "unresolved"
REMEDIES = {
    SAMPLING: "More replicates shrink it.",
    "finite size": "More individuals (a larger size) shrink it.",
    "time step": "Shorter generations (a larger rescale) shrink it.",
    "closure": "The trait distribution is not normal, and more individuals will not help: use a density limit.",
    "interaction radius": "Rivals and mates come from a neighbourhood: shrink it, or use nonlocal-moments.",
    "unequal loci": "Selection and drift drive the loci apart, and hypergeometric takes them to be alike.",
    "finite loci": "Allele frequencies change the variance, which this limit ignores. More loci slow that.",
    "variance held": "The variance changes here: use moments.",
    "variance left out": "Variation within species matters here: use moments.",
    EQUATIONS: "The table does not follow the model's own limits: check its equations and parameters.",
    UNRESOLVED: "A limit on the way to this one could not be solved, so the gap cannot be split.",
}


def remedy(cause: str) -> str:
    """A cause may name several errors, where the limits that would tell them apart do not apply."""
    parts = cause.replace(" and ", ", ").split(", ")
    return REMEDIES[cause] if len(parts) == 1 else " ".join(f"{part.capitalize()}: {REMEDIES[part]}" for part in parts)


def sample_size(replicates: int) -> int:
    """The replicates of a stochastic limit: enough that most of the sampling error is the individuals'."""
    return max(replicates, min(4 * replicates, 4000))


class Solutions:
    """Values by replicate, time, species and observable, which are missing from where a limit failed."""

    def __init__(self, community: Community, run: Run) -> None:
        self.community, self.run = community, run
        self.data: dict[str, xr.Dataset | None] = {}
        self.failures: dict[str, EcolimitError] = {}

    def dataset(self, name: str) -> xr.Dataset | None:
        if name not in self.data:
            run = self.run.model_copy(update={"replicates": sample_size(self.run.replicates)})
            try:
                self.data[name] = limits.solve(self.community, run, name)
            except EcolimitError as error:
                self.data[name], self.failures[name] = error.partial, error
        return self.data[name]

    def __getitem__(self, name: str) -> Array:
        orders = np.array([len(traits) for traits in observables(self.community).values()])
        if (data := self.dataset(name)) is None:
            return np.full((1, record_times(self.run, 1).size, len(series_names(self.community)), orders.size), np.nan)
        return np.where((orders == 2) & (name == "no-variance"), np.nan, observed(data, self.community))  # not a claim

    def steps(self, name: str, top: Array) -> dict[str, Array]:
        """The differences in the mean from `top` (the individuals) down to a limit, by the error that each adds."""
        steps = {}
        for rung, adds in limits.ladder(name, self.community).items():
            below = average(self[rung])
            steps[adds], top = top - below, below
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
