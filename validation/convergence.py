"""How the error of a limit falls with size, or with the rescaling of generations."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import xarray as xr

from ibm.engines.ensemble import simulate
from ibm.engines.execution import Execution
from ibm.model import schedule
from ibm.model.community import Community
from ibm.model.errors import InputError
from ibm.model.formula import Array
from ibm.model.part import plain
from ibm.model.schema import Run
from meanfield import limits
from validation import fronts, zones
from validation.comparison import AGREES, combined
from validation.distributions import distance
from validation.ladder import Solutions, remedy
from validation.orders import Error, bias, fit_order, single_run_error
from validation.scales import average, checked_tolerance, observed, scales
from validation.study import Study, independent, stage
from validation.validate import judge

MAX_SCALES = 50
PARTS = {"all": slice(None)} | {name: slice(k, k + 1) for k, name in enumerate(("abundance", "mean", "variance"))}
SHRINKS = {"size": "finite size", "rescale": "time step"}


@dataclass(frozen=True)
class Point:
    errors: dict[str, dict[str, Error]]  # by measure and part
    verdict: str
    distance: dict[str, float]


def _columns(values: Array, units: Array, part: str) -> Array:
    """By replicate and column. Time 0 is left out, where nothing has had time to go wrong."""
    return (values / units)[:, 1:, :, PARTS[part]].reshape(len(values), -1)


def _point(individuals: Array, limit: Array, community: Community, tolerance: float) -> Point:
    units = scales(average(limit), community, average(individuals))
    errors = {
        "rmse": {k: single_run_error(_columns(individuals - average(limit), units, k)) for k in PARTS},
        "bias": {k: bias(_columns(individuals, units, k), _columns(limit, units, k)) for k in PARTS},
    }
    verdict = combined([gaps.verdict for gaps in judge(individuals, limit, community, tolerance).values()])
    count = len(community.names)
    totals = (values[:, -1, :count, 0].sum(axis=1) / units[-1, :count, 0].sum() for values in (individuals, limit))
    return Point(errors, verdict, distance(*totals))


def _runs(community: Community, run: Run, variable: str, values: Sequence[float]) -> list[Run]:
    field = variable + "s"
    try:
        runs = sorted(
            (Run(**plain(run) | {variable: value}) for value in set(values)), key=lambda r: getattr(r, variable)
        )
    except InputError as error:
        raise InputError(field, error.problem) from None
    if not 2 <= len(runs) <= MAX_SCALES:
        raise InputError(field, f"needs from 2 to {MAX_SCALES} different values, such as 1,4,16.")
    for each in runs:
        schedule.check_scaling(community, each)
        schedule.record_steps(
            community, each, schedule.record_times(each, each.replicates * len(community.populations))
        )
    return independent(runs)


def _limit_for(community: Community, variable: str, name: str | None) -> str:
    if name is None:
        usual = "fixed-variance" if community.sexual.all() else "moments"
        noisy = next((own for own in limits.available(community) if limits.LIMITS[own].stochastic), usual)
        return limits.exact_limit(community) if variable == "size" else noisy
    name = limits.known_limit(name, community)
    if variable == "size" and limits.LIMITS[name].stochastic:
        raise InputError("limit", f"{name} keeps the noise that size removes. Use rescales, or a limit without noise.")
    if variable == "rescale" and name in ("map", "hypergeometric"):
        raise InputError("limit", f"{name} has the individuals' time step already. Use sizes, or spde or density.")
    return name


def _plateau(
    solutions: Solutions, name: str, limit: Array, variable: str, part: str, values: Array, errors: list[Error]
) -> dict[str, Any] | None:
    """The error that this scaling cannot remove, if it makes up half of the last one or the errors level off."""
    community = solutions.community
    units, rungs = scales(average(limit), community), limits.ladder(name, community)

    def between(upper: str, lower: str) -> float:
        error = bias(_columns(solutions[upper], units, part), _columns(solutions[lower], units, part))
        return error.value if error.resolved else 0.0

    steps = [(a, b) for a, b in itertools.pairwise(rungs) if rungs[b] != SHRINKS[variable]]
    floors = {rungs[b]: between(a, b) for a, b in steps}
    level, last = between(steps[0][0], name) if steps else 0.0, errors[-1]
    if level > 0.5 * max(last.value, last.floor):
        return {"level": level, "cause": max(floors, key=lambda k: floors[k]), "parts": floors}
    slowest = {"size": 0.25, "rescale": 0.5}[variable]  # half the order expected
    if fit_order(values[-2:], errors[-2:], solutions.run.replicates)[2] < slowest:
        cause = "finite size" if variable == "rescale" and not limits.LIMITS[name].stochastic else None
        return {"level": last.value, "cause": cause, "parts": floors}
    return None


def _single_runs_from(sizes: Array, errors: list[Error], level: float, tolerance: float) -> float | None:
    """The size at which single runs' error meets the tolerance; beyond those tried, as error**2 - level**2 ~ 1/size."""
    found = np.array([error.value for error in errors])
    if not np.isfinite(found).all() or level >= tolerance:
        return None
    above = np.flatnonzero(found > tolerance)
    if not above.size:
        return float(sizes[0])
    k = above[-1]
    if k == sizes.size - 1:
        return float(sizes[k] * (found[k] ** 2 - level**2) / (tolerance**2 - level**2))
    return float(
        sizes[k] * (sizes[k + 1] / sizes[k]) ** (np.log(found[k] / tolerance) / np.log(found[k] / found[k + 1]))
    )


def _answer(found: dict[str, Any]) -> str:
    variable, limit, plateau = found["variable"], found["limit"], found["plateau"]
    what = "error of single runs" if found["measure"] == "rmse" else "bias"
    what += "" if found["observable"] == "all" else f" in {found['observable']}"
    if math.isnan(found["order"]):
        first = (
            f"No order is fitted: the {what} against {limit} stands clear of sampling noise at fewer than two "
            f"{variable}s. Use more replicates{', a larger size or coarser rescales' * (variable == 'rescale')}."
        )
    else:
        interval = f"95% interval {found['order_low']:.2f} to {found['order_high']:.2f}"
        first = f"The {what} against {limit} falls with {variable} at order {found['order']:.2f} ({interval})."
    if found["behind_the_front"]:
        first += f" This is behind the front. {fronts.LAG}"
    if plateau:
        first += f" It levels off near {plateau['level']:.1%}"
        first += f", which is {plateau['cause']} error. {remedy(plateau['cause'])}" if plateau["cause"] else "."
    within = f"within {100 * found['tolerance']:g}%"
    if found["holds_from"] is None:
        return f"{first} The limit is not shown to hold {within} at the largest {variable}."
    return f"{first} The limit is shown to hold {within} from {variable} {found['holds_from']:g}."


def converge(
    community: Community,
    run: Run,
    variable: str,
    values: Sequence[float],
    name: str | None,
    tolerance: float,
    execution: Execution,
) -> Study:
    """`variable` is "size" or "rescale"."""
    community = zones.zoned(community)
    tolerance, runs = checked_tolerance(tolerance), _runs(community.complete(), run, variable, values)
    name, tried = _limit_for(community, variable, name), np.array([getattr(each, variable) for each in runs], float)
    solutions = Solutions(community, runs[-1])
    limit = solutions[name]
    if name in solutions.failures:
        solutions.failures[name].partial = None
        raise solutions.failures[name]
    behind = zones.behind_the_front(average(limit), schedule.record_times(run, 1), community)
    limit = limit if behind is None else np.where(behind[..., None], limit, np.nan)
    shares = np.r_[0, np.cumsum(tried if variable == "size" else tried**2)]
    points = []
    for k, each in enumerate(runs):
        lean = zones.with_fields(community, each.model_copy(update={"snapshots": 0}))
        data = simulate(community, lean, stage(execution, *shares[k : k + 2] / shares[-1]))
        points.append(_point(observed(data, community), limit, community, tolerance))

    series = {m: {k: [point.errors[m][k] for point in points] for k in PARTS} for m in ("rmse", "bias")}
    fits = {
        m: {k: fit_order(tried, errors, run.replicates) for k, errors in parts.items()} for m, parts in series.items()
    }
    measure, part = "rmse", "all"
    if variable == "rescale":  # pooling would drown the bias of one observable in the drift of the others
        clarity = {
            k: sum(1 / max(e.log_error, 0.01) for e in errors if e.resolved) for k, errors in series["bias"].items()
        }
        measure, part = "bias", max(PARTS, key=lambda k: (not math.isnan(fits["bias"][k][0]), clarity[k]))
    plateau = _plateau(solutions, name, limit, variable, part, tried, series[measure][part])
    if plateau is None and part != "all":
        plateau = _plateau(solutions, name, limit, variable, "all", tried, series[measure]["all"])
    failing = [k for k, point in enumerate(points) if point.verdict != AGREES]
    holding = tried[max(failing, default=-1) + 1 :]
    keys = "order", "order_low", "order_high"
    findings: dict[str, Any] = {
        **dict(zip(keys, fits[measure][part], strict=True)),
        "variable": variable,
        "limit": name,
        "measure": measure,
        "observable": part,
        "tolerance": tolerance,
        "replicates": run.replicates,
        "plateau": plateau,
        "behind_the_front": behind is not None,
        "holds_from": holding[0] if holding.size else None,
        "orders": {m: {k: dict(zip(keys, fit, strict=True)) for k, fit in parts.items()} for m, parts in fits.items()},
        "points": [
            {variable: value, "verdict": point.verdict, "distance": point.distance if len(limit) > 1 else None}
            | {m: asdict(point.errors[m][part]) for m in series}
            for value, point in zip(tried, points, strict=True)
        ],
    }
    if variable == "size":
        level = plateau["level"] if plateau else 0.0
        findings["single_runs_hold_from"] = _single_runs_from(tried, series["rmse"]["all"], level, tolerance)
    return Study(_dataset(variable, tried, series, points), {"answer": _answer(findings), **findings})


def _dataset(variable: str, tried: Array, series: dict[str, dict[str, list[Error]]], points: list[Point]) -> xr.Dataset:
    def table(member: str) -> tuple[tuple[str, ...], np.ndarray]:
        values = [
            [[getattr(error, member) for error in errors] for errors in parts.values()] for parts in series.values()
        ]
        return ("measure", "observable", variable), np.array(values)

    members = {"error": "value", "low": "low", "high": "high", "noise_floor": "floor", "resolved": "resolved"}
    return xr.Dataset(
        {name: table(member) for name, member in members.items()}
        | {"verdict": (variable, [p.verdict for p in points])},
        {"measure": list(series), "observable": list(PARTS), variable: tried},
    )
