"""The verbs. Each takes a model, a scenario's name or a path, and the keywords of `Settings`.

Engines and solvers are imported on first use, so that a verb does not wait for those of the others.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

import numpy as np

from ecolimit.files.scenario import load
from ecolimit.files.text import PathLike
from ecolimit.result import Result, new_result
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
        found = invasion.invade(resolve(model), model.invasion.invader, protocol, _execution(settings))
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
    found = pairs.invade_pairs(resolve(model), invasion.Protocol.of(model, precision), _execution(settings))
    return new_result("pairs", found.data, model, {"precision": precision}, found.findings)


def coexistence(scenario: Scenario, /, *, parameters: Mapping[str, float] | None = None) -> Result:
    """Equilibria, invasion growth factors, isoclines, and niche and fitness differences of annual plants."""
    from meanfield import coexistence as analysis

    model = _model(scenario, {"parameters": parameters})
    return new_result("coexistence", analysis.coexistence(resolve(model)), model, {})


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


def moment_terms(result: Result, /, *, replicate: int = 0) -> Result:
    """What each process and term adds to the moment equations, at every recorded state of a run or a limit."""
    from meanfield import terms

    run, community = _one_run(result, replicate), resolve(result.model)
    data = terms.terms(community, run.time.values, records.recorded(community, run))
    return new_result("terms", data, result.model, {"replicate": replicate})


def interactions(result: Result, /, *, time: float | None = None, replicate: int = 0) -> Result:
    """Competition coefficients, selection gradients and coevolution at one time (the last) of a run or a limit."""
    from meanfield import interactions as analysis

    run, model, times = _one_run(result, replicate), result.model, result.time.values
    if time is not None and not np.isclose(times, time).any():
        raise InputError("time", f"{time} was not recorded. Choose a time from {times[0]:g} to {times[-1]:g} that was.")
    state, community = run.sel(time=times[-1] if time is None else time, method="nearest"), resolve(model)
    data = analysis.interactions(community, records.recorded(community, state), float(state.time))
    return new_result("interactions", data, model, {"time": float(state.time), "replicate": replicate})
