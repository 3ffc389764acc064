"""An assembly as a study: the community, its history and its fitness landscape."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ibm.model import records
from ibm.model.community import Community
from ibm.model.errors import InputError, shown
from ibm.model.formula import Array
from meanfield import assembly, limits
from meanfield.assembly import Assembly
from validation.study import Study

MAX_HISTORY = 4000  # steps


def _span(given: Any, traits: int) -> tuple[Array, Array] | None:
    if given is None:
        return None
    try:
        low, high = np.broadcast_to(np.array(given, float).reshape(-1, 2), (traits, 2)).T
        if np.all((low < high) & (high - low < 1e100)):
            return low, high
    except (TypeError, ValueError):
        pass
    raise InputError("span", f"is {shown(given)}. Give a lowest and a highest trait, once or for each trait in turn.")


def _community(job: Assembly, names: list[str]) -> xr.Dataset:
    """Variables by species and class, as in the rows of community.csv."""
    community = job.dynamics.community
    axes = ("species", "class")[: 1 + community.structured]
    shape = (len(names), len(community.classes))[: len(axes)]
    columns = records.columns(community, job.dynamics.moments(job.morphs))
    data = xr.Dataset(
        {name: (axes, values.reshape(shape)) for name, values in columns.items()}, {"species": np.array(names, str)}
    )
    if community.resources:
        data = data.assign(level=("resource", job.morphs.levels)).assign_coords(
            resource=[r.name for r in community.resources]
        )
    return data.assign_coords({"class": list(community.classes)}) if community.structured else data


def _history(job: Assembly) -> xr.Dataset:
    stride, rounds = 1 + len(job.history) // MAX_HISTORY, [step[0] for step in job.history]
    ends = np.diff(rounds, prepend=-1, append=-1) != 0
    steps = [step for k, step in enumerate(job.history) if k % stride == 0 or ends[k] or ends[k + 1]]
    count = 1 + max((number for step in steps for number in step[2]), default=-1)
    found = {name: np.full((len(steps), count), np.nan) for name in ("abundance", "mean", "variance")}
    for k, (_, _, lineages, morphs) in enumerate(steps):
        totals = job.dynamics.totals(morphs)
        for name, values in zip(found, (totals.abundance, totals.means[:, 0], totals.covariance[:, 0, 0]), strict=True):
            found[name][k, lineages] = values
    clock = {"round": ("step", [step[0] for step in steps]), "elapsed": ("step", [step[1] for step in steps])}
    return xr.Dataset({f"history_{name}": (("step", "lineage"), values) for name, values in found.items()}, clock)


def _landscape(job: Assembly) -> xr.Dataset:
    community = job.dynamics.community
    with np.errstate(all="ignore"):
        fitness = [job.dynamics.fitness(job.morphs, kind, job.points)[0] for kind in job.kinds]
    return xr.Dataset(
        {"fitness": (("invader", "point"), fitness), "position": (("point", "trait"), job.points)},
        {"invader": [community.names[kind] for kind in job.kinds], "trait": list(community.traits)},
    )


def _answer(job: Assembly) -> str:
    size = f"{len(job.lineages)} species"
    if job.status == "failed":
        return f"Assembly did not converge: {job.reason}. It stopped at {size}."
    if job.status == "cycle":
        return (
            f"Assembly cycles: newcomers can enter this community of {size}, but it always returns to the same state."
        )
    return f"The stable community has {size}: none branches, and no invader was found that can grow."


def named(job: Assembly) -> Community:
    """The assembled community, with each morph named after its species and numbered."""
    community, kinds = job.dynamics.founded(job.morphs), job.morphs.kinds
    names = [f"{name}-{kinds[: s + 1].count(kinds[s])}" for s, name in enumerate(community.names)]
    classes = len(community.classes)
    return replace(
        community,
        populations=tuple(replace(own, name=names[g // classes]) for g, own in enumerate(community.populations)),
    )


def assemble(community: Community, limit: str, span: Any) -> Study:
    assembly.check_assembles(community, False)
    if (limit := limits.known_limit(limit, community)) not in ("moments", "no-variance"):
        raise InputError("limit", f"assembly works on moments or on no-variance, not on {limit}. Choose one of those.")
    job = assembly.assemble(community, limit == "moments", _span(span, len(community.traits)))
    names = named(job).names
    parts = [_community(job, names), _history(job)] + ([] if job.status == "failed" else [_landscape(job)])
    split = {}
    if names and job.status != "failed":
        found = assembly.variance_split(job.dynamics.moments(job.morphs), len(community.classes))
        split = {trait: {name: part[d] for name, part in found.items()} for d, trait in enumerate(community.traits)}
    findings = {
        "answer": _answer(job),
        "status": job.status,
        "limit": limit,
        "richness": len(names),
        "lineages": dict(zip(names, job.lineages, strict=True)),
        "variance_split": split,
        "span": np.array([job.points.min(axis=0), job.points.max(axis=0)]).T,
        "events": job.events,
    }
    return Study(xr.merge(parts), findings)
