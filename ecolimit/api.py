"""The verbs that run a model. Each takes a model, a scenario's name or a path, and the keywords of `Settings`.

Engines and solvers are imported on first use, so that a verb does not wait for those of the others.
"""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from ecolimit.result import Result, new_result
from ecolimit.settings import Scenario, Settings, executing, model_of
from ibm.model import schedule
from ibm.model.errors import EcolimitError, InputError, RunError, shown
from ibm.model.resolve import resolve
from ibm.model.schema import Model

TOLERANCE = 0.05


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

    model = model_of(scenario, settings)
    with _keeping("run", model, {}), executing("run", model, {}, settings) as execution:
        return new_result("run", ensemble.simulate(resolve(model), model.run, execution), model, {})


def solve(scenario: Scenario, /, limit: str | None = None, **settings: Unpack[Settings]) -> Result:
    """Solve one limit; by default the one that individuals reach by size alone."""
    from meanfield import limits

    model = model_of(scenario, settings)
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
    from ecolimit.files.against import as_columns, read_against
    from validation import validate as study

    model = model_of(scenario, settings)
    community, table = resolve(model), None
    names = study.default_limits(community) if limits is None else [limits] if isinstance(limits, str) else list(limits)
    if not names and against is None:
        raise InputError("limits", "is empty, and there is no table to judge. Name a limit, or pass against.")
    if against is not None:
        source = against.to_dataframe() if isinstance(against, Result) else against
        times = schedule.record_times(model.run, len(community.populations))
        table = read_against(source, community, times)
    with _keeping("run", model, {}), executing("validate", model, {}, settings) as execution:
        found = study.validate(community, model.run, names, table, tolerance, execution)
    options = {"limits": names, "tolerance": tolerance} | (
        {} if table is None else {"against": as_columns(table, community, times)}
    )
    return new_result("validate", found.data, model, options, found.findings)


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
    model, tried = model_of(scenario, settings), np.asarray(values).tolist()
    with _keeping("run", model, {}), executing("converge", model, {variable: tried}, settings) as execution:
        found = convergence.converge(resolve(model), model.run, variable, tried, limit, tolerance, execution)
    options = {f"{variable}s": tried, "limit": found.findings["limit"], "tolerance": tolerance}
    return new_result("converge", found.data, model, options, found.findings)


def invasion_model(scenario: Scenario, settings: Mapping[str, Any], **invasion: Any) -> Model:
    """Here `time` is the time limit of an invasion, and `replicates` the number of invasions."""
    own = {name: settings.get(name) for name in ("time", "replicates")}
    return model_of(scenario, {k: v for k, v in settings.items() if k not in own})._with_invasion(**own, **invasion)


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

    model = invasion_model(scenario, settings, invader=invader, founders=founders, threshold=threshold, burn_in=burn_in)
    protocol = invasion.Protocol.of(model, precision)
    with _keeping("run", model, {}), executing("invade", model, {"precision": precision}, settings) as execution:
        found = invasion.invade(resolve(model).well_mixed("invade"), model.invasion.invader, protocol, execution)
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

    model = invasion_model(scenario, settings, founders=founders, threshold=threshold, burn_in=burn_in)
    with executing("pairs", model, {"precision": precision}, settings) as execution:
        found = pairs.invade_pairs(
            resolve(model).well_mixed("invade"), invasion.Protocol.of(model, precision), execution
        )
    return new_result("pairs", found.data, model, {"precision": precision}, found.findings)


def coexistence(scenario: Scenario, /, *, parameters: Mapping[str, float] | None = None) -> Result:
    """Equilibria, invasion growth factors, isoclines, and niche and fitness differences of annual plants."""
    from meanfield import coexistence as analysis

    model = model_of(scenario, {"parameters": parameters})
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

    model = model_of(scenario, {"parameters": parameters})
    found = assembly.assemble(resolve(model), limit, span)
    result = new_result("assemble", found.data, model, {"limit": found.findings["limit"], "span": span}, found.findings)
    if found.findings["status"] == "failed":
        error = RunError(found.findings["answer"])
        error.partial = result
        raise error
    return result
