"""The verbs that describe a result, or the community of a scenario or a table."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ecolimit.files.scenario import is_stored
from ecolimit.result import Result, new_result
from ecolimit.result import open as open_result
from ecolimit.settings import model_of
from ibm.model import records
from ibm.model.errors import InputError, shown
from ibm.model.resolve import resolve


def _one_run(result: Result, replicate: int) -> Result:
    if not isinstance(result, Result) or result.attrs.get("kind") not in ("run", "solve"):
        raise InputError("result", "needs the result of simulate or solve.")
    if replicate not in result.replicate:
        raise InputError("replicate", f"is {shown(replicate)}. Choose from 0 to {result.sizes['replicate'] - 1}.")
    return result.sel(replicate=replicate)


def _one_moment(result: Result, replicate: int, time: float | None) -> Result:
    run = _one_run(result, replicate)
    times = run.time.values[run.abundance.notnull().all("species").values]
    if time is not None and not np.isclose(times, time).any():
        raise InputError("time", f"{time} was not recorded. Choose a time from {times[0]:g} to {times[-1]:g} that was.")
    return run.sel(time=times[-1] if time is None else time, method="nearest")


def analyse(
    source: Any,
    /,
    limit: str | None = None,
    *,
    parameters: Mapping[str, float] | None = None,
    time: float | None = None,
    replicate: int | None = None,
    column: str | None = None,
    omega: float | None = None,
    threshold: float | None = None,
    seed: int | None = None,
) -> Result:
    """The richness, spacing, stability and robustness of a community. The source is one of three:

    a scenario, whose `limit` is run to equilibrium, with any `parameters` changed;
    a result of `simulate` or `solve`, or its file, at a `time` (the last) in a `replicate` (the first);
    a table of field data, by species or with the trait in a `column`, whose competition has the width `omega`.
    Species below the abundance `threshold` count as absent; by default 1e-3 in a limit, and otherwise 0.
    """
    from ecolimit.files.field_traits import read_community
    from validation import analysis

    given, kind = dict(locals()), _source_kind(source)
    own = {"scenario": ("limit", "parameters"), "result": ("time", "replicate"), "table": ("column", "omega")}
    for other, names in own.items():
        for name in (name for name in names if other != kind and given[name] not in (None, {})):
            raise InputError(name, f"applies to a {other}, and this is a {kind}. Leave it out.")
    if threshold is not None and not (isinstance(threshold, int | float) and threshold >= 0):
        raise InputError("threshold", f"is {shown(threshold)}. Give an abundance of 0 or more.")
    if kind == "result":
        source = source if isinstance(source, Result) else open_result(source)
        moment = _one_moment(source, replicate or 0, time)
    model = read_community(source, column, omega) if kind == "table" else source.model if kind == "result" else source
    model = model_of(model, {"parameters": parameters, "seed": seed})
    community, seed = resolve(model).well_mixed("analyse"), model.run.seed
    origin = json.loads(source.attrs["options"]).get("limit", "individuals") if kind == "result" else kind
    least = analysis.THRESHOLD * (origin not in ("individuals", "table")) if threshold is None else threshold
    if kind == "scenario":
        found = analysis.at_equilibrium(community, model.run, limit, least)
    elif kind == "table":
        found = analysis.describe(community, records.Moments(*community.start(), community.levels()), least, seed, kind)
    else:
        community = (community.without_variance() if origin == "no-variance" else community).at_time(float(moment.time))
        found = analysis.describe(
            community, records.recorded(community, moment), least, seed, origin, time=float(moment.time)
        )
    options = {name: given[name] for name in (*own[kind], "threshold") if name != "parameters"}
    return new_result("analyse", found.data, model, options, found.findings)


def _source_kind(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        suffix = Path(source).suffix.lower()
        stored = suffix != ".json" and is_stored(source)
        return "result" if stored else "table" if suffix in (".csv", ".tsv", ".txt", ".xlsx") else "scenario"
    return "result" if isinstance(source, Result) else "table" if hasattr(source, "columns") else "scenario"


def ranges(result: Result, /, *, level: float | None = None) -> Result:
    """Range limits, fronts, sympatry, displacement and the plateau, from a run or a limit in continuous space.

    A range ends where the density falls through `level`; by default half of what the average individual meets.
    """
    from validation import fronts

    _one_run(result, int(result.replicate[0]) if "replicate" in getattr(result, "dims", ()) else 0)
    found = fronts.ranges(resolve(result.model), result, level)
    return new_result("ranges", found.data, result.model, {"level": level}, found.findings)


def moment_terms(result: Result, /, *, replicate: int = 0) -> Result:
    """What each process and term adds to the moment equations, at every recorded state of a run or a limit."""
    from meanfield import terms

    run, community = _one_run(result, replicate), resolve(result.model).well_mixed("moment_terms")
    data = terms.terms(community, run.time.values, records.recorded(community, run))
    return new_result("terms", data, result.model, {"replicate": replicate})


def interactions(result: Result, /, *, time: float | None = None, replicate: int = 0) -> Result:
    """Competition coefficients, selection gradients and coevolution at one time (the last) of a run or a limit."""
    from meanfield import interactions as analysis

    state, model = _one_moment(result, replicate, time), result.model
    community = resolve(model).well_mixed("interactions")
    data = analysis.interactions(community, records.recorded(community, state), float(state.time))
    return new_result("interactions", data, model, {"time": float(state.time), "replicate": replicate})
