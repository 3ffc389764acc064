"""One verb at many points of parameter space, gathered into one dataset."""

import contextlib
import functools
import inspect
import json
import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr
from threadpoolctl import ThreadpoolController

from ecolimit import api
from ecolimit.files.checkpoints import Checkpoints
from ecolimit.files.points import Points, read_points
from ecolimit.result import KINDS, Result, new_result
from ecolimit.settings import Scenario, Settings, executing, model_of
from ecolimit.workers import completed
from ibm.engines.execution import Arrays
from ibm.model import schedule
from ibm.model.errors import EcolimitError, InputError, RunError, shown, suggestion
from ibm.model.resolve import resolve
from ibm.model.schema import Model
from meanfield.limits import LIMITS

VERBS: dict[str, Any] = {
    "run": api.simulate,
    "solve": api.solve,
    "validate": api.validate,
    "invade": api.invade,
    "assemble": api.assemble,
}
_RUN = ("time", "size", "rescale", "replicates", "seed")
_VARIED = {"invade": (*_RUN, "founders", "threshold", "burn_in"), "assemble": ()}  # settings, besides the parameters
_CHANCES = ("probability", "low", "high", "predicted", "growth_factor", "established", "lost", "undecided")
_DIMS, _ERROR = "dims", "error"


def _kept(verb: str, result: Result) -> xr.Dataset:
    """Of one point."""
    if verb == "invade":
        return xr.Dataset(
            {name: float(value if (value := result.findings[name]) is not None else "nan") for name in _CHANCES}
        )
    if verb == "validate":
        limits = result.findings["limits"]
        rows = [own | own["checks"][own["deciding_check"]] | {"verdict": own["verdict"]} for own in limits.values()]
        kinds = {"verdict": str, "cause": str, "gap": float, "low": float, "high": float, "observable": str}
        columns: dict[str, Any] = {
            name: ("limit", np.array([row[name] for row in rows], kind)) for name, kind in kinds.items()
        }
        return xr.Dataset(columns, {"limit": list(limits)})
    data = xr.Dataset(result.data_vars, result.coords)
    data = data.drop_dims([axis for axis in data.dims if axis not in (*KINDS[verb].table, "class", "resource")])
    if verb == "assemble":
        return data.assign(richness=data.sizes["species"]).assign_coords(
            species=np.arange(1, data.sizes["species"] + 1)
        )
    return data


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def _point(
    verb: str, model: Model, point: dict[str, float], options: dict[str, Any], store: Checkpoints | None, threads: int
) -> Arrays:
    """As plain arrays, which travel between processes and keep in a checkpoint."""
    given = options | {name: value for name, value in point.items() if name not in model.parameters}
    given |= {name: int(value) for name, value in given.items() if name in point and value.is_integer()}
    given["parameters"] = {name: value for name, value in point.items() if name in model.parameters}
    given |= {"threads": threads, "checkpoint": store} if verb != "assemble" else {}
    try:
        with _blas().limit(limits=1):  # so that sums are taken in one order everywhere
            data = _kept(verb, VERBS[verb](model, **given))
    except (EcolimitError, MemoryError) as error:
        return {_ERROR: np.array(str(error) or "Out of memory. Lower size or replicates.")}
    finally:
        if store and not isinstance(sys.exception(), KeyboardInterrupt):
            store.drop_ensembles()
    arrays = {
        f"_{name}": np.asarray(own.values, str if own.dtype == object else None) for name, own in data.variables.items()
    }
    return arrays | {_DIMS: np.array(json.dumps({name: own.dims for name, own in data.variables.items()}))}


def _gathered(found: Sequence[Arrays], shape: list[int], axes: list[str]) -> xr.Dataset:
    """Over the axes of the sweep, and the union of the points' own labels. What a point lacks is NaN, or empty text."""
    layouts: list[dict[str, list[str]]] = [json.loads(str(own[_DIMS])) if _DIMS in own else {} for own in found]
    dims = {name: own for layout in layouts for name, own in layout.items()}
    labels = {}
    for name in (name for name in dims if dims[name] == [name]):
        seen = dict.fromkeys(label for own in found if f"_{name}" in own for label in own[f"_{name}"].tolist())
        labels[name] = {label: k for k, label in enumerate(sorted(seen) if name == "time" else seen)}
    data = xr.Dataset(coords={name: list(own) for name, own in labels.items()})
    for name in (name for name in dims if name not in labels):
        sizes = [len(labels[axis]) for axis in dims[name]]
        if len(found) * math.prod(sizes) > 4 * schedule.MAX_RECORDS:
            raise RunError("The points record at too many different times to share a dataset. Sweep fewer at once.")
        text = next(own[f"_{name}"] for own in found if f"_{name}" in own).dtype.kind == "U"
        values = np.full((len(found), *sizes), "" if text else np.nan, object if text else float)
        for k, own in enumerate(found):
            if f"_{name}" in own:
                places = ([labels[axis][label] for label in own[f"_{axis}"].tolist()] for axis in dims[name])
                place: Any = k, *np.ix_(*places)
                values[place] = own[f"_{name}"].tolist() if text else own[f"_{name}"]
        data[name] = (*axes, *dims[name]), values.reshape(*shape, *sizes)
    data[_ERROR] = axes, np.array([str(own.get(_ERROR, "")) for own in found], object).reshape(shape)
    return data


def _labelled(found: Sequence[Arrays], points: Points) -> tuple[xr.Dataset, dict[str, Any]]:
    """A varied name that a result uses too, such as time, has set_ put before it."""
    taken = {name[1:] for own in found for name in own} | {_ERROR, "point"}
    names = {name: f"set_{name}" if name in taken else name for name in (*points.table, *points.grid)}
    axes = ["point"] * bool(points.table) + [names[name] for name in points.grid]
    coords: dict[str, Any] = {"point": np.arange(1, points.shape[0] + 1)} if points.table else {}
    coords |= {names[name]: ("point", values) for name, values in points.table.items()}
    coords |= {names[name]: values for name, values in points.grid.items()}
    return _gathered(found, points.shape, axes).assign_coords(coords), {"axes": axes, "varied": list(names.values())}


def _options(verb: str, limit: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of the verb, checked before any point is run."""
    options = {name: value for name, value in given.items() if value is not None}
    names = [] if limit is None else [limit] if isinstance(limit, str) else list(limit)
    for name in (name for name in names if str(name).strip().lower().replace("_", "-") not in LIMITS):
        raise InputError("limit", f"there is no limit {shown(name)}. {suggestion(str(name), LIMITS)}")
    if len(names) > 1 and verb != "validate":
        raise InputError("limit", f"has {len(names)} names, and {verb} takes one at most.")
    if names:
        options |= {"limits": names} if verb == "validate" else {"limit": names[0]}
    for name in options.keys() - inspect.signature(VERBS[verb]).parameters.keys():
        raise InputError(name, f"does not apply to {verb}. Leave it out, or sweep another verb.")
    return options


def _check_size(model: Model, verb: str, each: list[dict[str, float]]) -> None:
    most = {
        name: max(abs(point.get(name, getattr(model.run, name))) for point in each) for name in ("time", "replicates")
    }
    rows = len(each) * (most["time"] / model.run.record_every + 1) * (most["replicates"] if verb == "run" else 1)
    with contextlib.suppress(InputError):  # the points may put right what the scenario has wrong
        rows *= len(resolve(model).populations)
    if verb in ("run", "solve") and rows > schedule.MAX_RECORDS:
        raise InputError(
            "vary", f"would record more than {schedule.MAX_RECORDS:,} rows. Raise record_every, or use fewer points."
        )


def sweep(
    scenario: Scenario,
    /,
    vary: Mapping[str, Sequence[float]] | None = None,
    *,
    points: Any = None,
    verb: str | None = None,
    limit: str | Sequence[str] | None = None,
    tolerance: float | None = None,
    precision: float | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """Repeat a verb over a grid of values, the rows of a table of `points`, or both.

    The verb is run, solve, validate, invade or assemble; by default solve if there is a `limit`, and otherwise run.
    Every point has the same seed. One that fails leaves its reason in `error`, and the rest go on.
    """
    verb = ("solve" if limit else "run") if verb is None else str(verb).strip().lower().replace("simulate", "run")
    if verb not in VERBS:
        raise InputError("verb", f"is {shown(verb)}. {suggestion(verb, VERBS)}")
    options = _options(verb, limit, {"tolerance": tolerance, "precision": precision})
    model = (api.invasion_model if verb == "invade" else model_of)(scenario, settings)
    chosen = read_points(
        vary, points, [*model.parameters, *(k for k in _VARIED.get(verb, _RUN) if k not in model.parameters)]
    )
    each = chosen.each()
    _check_size(model, verb, each)
    recorded = {"vary": chosen.grid, "points": chosen.table or None, "verb": verb, "limit": limit}
    recorded |= {"tolerance": tolerance, "precision": precision}  # type: ignore[dict-item]
    with executing("sweep", model, recorded, settings) as execution:
        store: Any = execution.store
        found = {k: own for k in range(len(each) if store else 0) if (own := store.load(f"point-{k}"))}
        shared = store if not execution.cluster else None  # a cluster need not see the folder
        jobs = {
            k: functools.partial(_point, verb, model, point, options, shared and shared.within(f"point-{k}-"))
            for k, point in enumerate(each)
            if k not in found
        }
        with contextlib.closing(completed(jobs, execution)) as results:
            for k, own in results:
                lost = isinstance(own, BaseException)
                found[k] = {_ERROR: np.array(f"Its worker failed ({own!r:.300}).")} if lost else own
                if store and not lost:
                    store.save(f"point-{k}", own)
                if execution.progress:
                    execution.progress(len(found) / len(each))
    data, layout = _labelled([found[k] for k in range(len(each))], chosen)
    failed = [{"point": each[k], "error": str(found[k][_ERROR])} for k in range(len(each)) if _ERROR in found[k]]
    answer = f"Of {len(each):,} points of {verb}, {f'{len(failed):,}' if failed else 'none'} failed."
    result = new_result("sweep", data, model, recorded, {"answer": answer, "verb": verb, **layout, "failed": failed})
    if len(failed) == len(each):
        error = RunError(f"Every point failed. The first: {failed[0]['error']}")
        error.partial = result
        raise error
    return result
