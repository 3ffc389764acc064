"""The verbs. Each takes a model, a scenario's name or a path, and the keywords of `Settings`.

Engines and solvers are imported on first use, so that a verb does not wait for those of the others.
"""

import contextlib
import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

import numpy as np

from ecolimit.files.scenario import built_in, load
from ecolimit.files.text import PathLike
from ecolimit.result import Result, new_result
from ecolimit.result import open as open_result
from ibm.model import records, schedule
from ibm.model.errors import EcolimitError, InputError, RunError, shown
from ibm.model.resolve import resolve
from ibm.model.schema import Model

if TYPE_CHECKING:
    from ibm.engines.ensemble import Execution

Scenario = Model | PathLike
TOLERANCE = 0.05


class Settings(TypedDict, total=False):
    """Changes to the scenario's parameters and `[run]` table, and how to run. None leaves a setting as it is."""

    parameters: Mapping[str, float] | None
    time: float | None
    size: float | None
    rescale: int | None
    replicates: int | None
    seed: int | None
    record_every: float | None
    snapshots: int | None
    genotypes: int | None
    max_individuals: int | None
    threads: int | None  # all cores by default; no result depends on it
    progress: Callable[[float], None] | None  # called with the share that is done


def _model(scenario: Scenario, settings: Mapping[str, Any]) -> Model:
    model = load(scenario)
    for name in settings.keys() & model.parameters.keys() - Settings.__annotations__.keys():
        raise InputError(name, f"is a parameter of the model. Pass it as parameters={{{name!r}: ...}}.")
    return model.changed(**{name: value for name, value in settings.items() if name not in ("threads", "progress")})


def _execution(settings: Mapping[str, Any]) -> "Execution":
    from ibm.engines.ensemble import Execution

    return Execution(settings.get("threads"), settings.get("progress"))


@contextlib.contextmanager
def _keeping(kind: str, model: Model, options: Mapping[str, Any]) -> Iterator[None]:
    """Hand over what was recorded before a failure as a result like any other."""
    try:
        yield
    except EcolimitError as error:
        if error.partial is not None:
            error.partial = new_result(kind, error.partial, model, {**options, "stopped": str(error)})
        raise


def simulate(scenario: Scenario, /, **settings: Unpack[Settings]) -> Result:
    """Run the individuals. The result is over replicate, time and species."""
    from ibm.engines import ensemble

    model = _model(scenario, settings)
    with _keeping("run", model, {}):
        return new_result("run", ensemble.simulate(resolve(model), model.run, _execution(settings)), model, {})


def solve(scenario: Scenario, /, limit: str | None = None, **settings: Unpack[Settings]) -> Result:
    """Solve one limit; by default the one that individuals reach by size alone."""
    from meanfield import limits

    model = _model(scenario, settings)
    community = resolve(model)
    options = {"limit": limits.exact_limit(community) if limit is None else limits.known_limit(limit, community)}
    with _keeping("solve", model, options):
        return new_result("solve", limits.solve(community, model.run, options["limit"]), model, options)


def validate(
    scenario: Scenario,
    /,
    limits: Sequence[str] | str | None = None,
    *,
    against: Any = None,
    tolerance: float = TOLERANCE,
    **settings: Unpack[Settings],
) -> Result:
    """Judge limits against the individuals; by default every limit without noise.

    `against` adds the user's own trajectories: a path, a data frame or a result, with the columns of summary.csv.
    """
    from ecolimit.files.against import read_against
    from validation import validate as study

    model = _model(scenario, settings)
    community, table = resolve(model), None
    names = study.default_limits(community) if limits is None else [limits] if isinstance(limits, str) else list(limits)
    if not names and against is None:
        raise InputError("limits", "is empty, and there is no table to judge. Name a limit, or pass against.")
    if against is not None:
        source = against.to_dataframe() if isinstance(against, Result) else against
        table = read_against(source, community, schedule.record_times(model.run, len(community.populations)))
    with _keeping("run", model, {}):
        found = study.validate(community, model.run, names, table, tolerance, _execution(settings))
    return new_result("validate", found.data, model, {"limits": names, "tolerance": tolerance}, found.findings)


def converge(
    scenario: Scenario,
    /,
    *,
    sizes: Sequence[float] | None = None,
    rescales: Sequence[int] | None = None,
    limit: str | None = None,
    tolerance: float = TOLERANCE,
    **settings: Unpack[Settings],
) -> Result:
    """Measure how a limit's error falls over `sizes` (by default against the exact limit) or `rescales` (`spde`)."""
    from validation import convergence

    if (sizes is None) == (rescales is None):
        raise InputError("sizes", "give either sizes (--sizes 1,4,16) or rescales (--rescales 1,5,20), and only one.")
    variable, values = ("size", sizes) if rescales is None else ("rescale", rescales)
    if np.ndim(values) != 1:  # type: ignore[arg-type]
        raise InputError(f"{variable}s", f"is {shown(values)}. Give a list, such as [1, 4, 16].")
    model, tried = _model(scenario, settings), np.asarray(values).tolist()
    with _keeping("run", model, {}):
        found = convergence.converge(resolve(model), model.run, variable, tried, limit, tolerance, _execution(settings))
    options = {f"{variable}s": tried, "limit": found.findings["limit"], "tolerance": tolerance}
    return new_result("converge", found.data, model, options, found.findings)


def _invasion_model(scenario: Scenario, settings: Mapping[str, Any], **invasion: Any) -> Model:
    """Here `time` is the time limit of an invasion, and `replicates` the number of invasions."""
    own = {name: settings.get(name) for name in ("time", "replicates")}
    return _model(scenario, {k: v for k, v in settings.items() if k not in own})._with_invasion(**own, **invasion)


def invade(
    scenario: Scenario,
    /,
    *,
    invader: str | None = None,
    founders: int | None = None,
    threshold: float | None = None,
    burn_in: float | None = None,
    precision: float | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """The chance that `founders` individuals of the invader (by default the last species) establish among the rest.

    With `precision`, runs are added until the 95% interval is no wider than that.
    """
    from validation import invasion

    model = _invasion_model(
        scenario, settings, invader=invader, founders=founders, threshold=threshold, burn_in=burn_in
    )
    protocol = invasion.Protocol.of(model, precision)
    with _keeping("run", model, {}):
        found = invasion.invade(
            resolve(model).well_mixed("invade"), model.invasion.invader, protocol, _execution(settings)
        )
    return new_result("invade", found.data, model, {"precision": precision}, found.findings)


def invade_pairs(
    scenario: Scenario,
    /,
    *,
    founders: int | None = None,
    threshold: float | None = None,
    burn_in: float | None = None,
    precision: float | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """`invade` for every species into every other species alone. The result is over resident and invader."""
    from validation import invasion, pairs

    model = _invasion_model(scenario, settings, founders=founders, threshold=threshold, burn_in=burn_in)
    found = pairs.invade_pairs(
        resolve(model).well_mixed("invade"), invasion.Protocol.of(model, precision), _execution(settings)
    )
    return new_result("pairs", found.data, model, {"precision": precision}, found.findings)


def coexistence(scenario: Scenario, /, *, parameters: Mapping[str, float] | None = None) -> Result:
    """Equilibria, invasion growth factors, isoclines, and niche and fitness differences of annual plants."""
    from meanfield import coexistence as analysis

    model = _model(scenario, {"parameters": parameters})
    return new_result("coexistence", analysis.coexistence(resolve(model).well_mixed("coexistence")), model, {})


def assemble(
    scenario: Scenario,
    /,
    limit: str = "moments",
    *,
    span: Sequence[float] | None = None,
    parameters: Mapping[str, float] | None = None,
) -> Result:
    """The community that neither branches nor can be invaded, under `moments` or `no-variance`.

    `span` is the lowest and highest trait at which invaders are sought. A failure to converge raises a `RunError`,
    whose `partial` holds the history.
    """
    from validation import assembly

    model = _model(scenario, {"parameters": parameters})
    found = assembly.assemble(resolve(model), limit, span)
    result = new_result("assemble", found.data, model, {"limit": found.findings["limit"], "span": span}, found.findings)
    if found.findings["status"] == "failed":
        error = RunError(found.findings["answer"])
        error.partial = result
        raise error
    return result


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

    given, kind = dict(locals()), source_kind(source)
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
    model = _model(model, {"parameters": parameters, "seed": seed})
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


def source_kind(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        suffix = Path(source).suffix.lower()
        stored = suffix == ".nc" or (os.path.isdir(source) and str(source) not in built_in())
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
