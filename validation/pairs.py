"""The invasion experiment for every resident and every invader."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ibm.engines.ensemble import simulate
from ibm.engines.execution import Execution
from ibm.model.community import Community
from ibm.model.errors import InputError
from ibm.model.schedule import check_scaling
from validation.invasion import Experiment, Protocol, Residents
from validation.study import Study, independent, stage

MEASURED, MISSING, FAILS = "measured", "missing coefficient", "resident cannot persist"
UNBOUNDED = "resident unbounded"
MAX_SPECIES = 100
POOR = 0.25  # a chance of establishing that is poor, for an invader that grows on average
PILOT = 200  # runs that tell whether a resident lasts
_NUMBERS = ("probability", "low", "high", "high_with_undecided", "predicted", "growth_factor", "threshold")
_COUNTS = ("replicates", "established", "lost", "undecided", "residents_lost")


def _why_not(alone: Community, protocol: Protocol, residents: Residents, execution: Execution) -> str | None:
    """Why a species is no resident: it declines in the limit, or chance ends most runs before an invader comes."""
    if not residents.equilibrium.abundance[0] > 0:
        return "declines when rare"
    if alone.missing_pairs() or not residents.burn_in:
        return None
    pilot = {"time": residents.burn_in, "record_every": residents.burn_in, "replicates": PILOT}
    data = simulate(
        residents.equilibrium.community, protocol.run.model_copy(update=pilot), Execution(execution.threads)
    )
    lost = int(np.sum(data.abundance[:, -1] == 0))
    return f"dies out by chance in {lost} of {PILOT} runs by t = {residents.burn_in:g}" if lost > PILOT / 2 else None


def _pair(pair: Community, protocol: Protocol, residents: Residents | None, execution: Execution) -> dict[str, Any]:
    found: dict[str, Any] = {"missing": pair.missing_pairs()}
    if residents is None:
        return found | {"status": FAILS}
    if found["missing"]:
        if not pair.unknown()[:, 0].any() and residents.equilibrium.bounded:  # all that a rare invader meets
            known = replace(pair, strength=np.nan_to_num(pair.strength, nan=1.0))
            rare = Experiment(known, protocol, residents).prediction()
            if rare:
                found |= {"predicted": rare.probability(protocol.founders), "growth_factor": rare.growth_factor}
        return found | {"status": MISSING}
    if not residents.equilibrium.bounded:
        return found | {"status": UNBOUNDED}
    experiment = Experiment(pair, protocol, residents)
    found |= experiment.estimates(experiment.tally(execution)) | {"notes": experiment.notes}
    return found | {"status": MEASURED if found["replicates"] else FAILS}


def invade_pairs(community: Community, protocol: Protocol, execution: Execution) -> Study:
    names, count = community.names, len(community.names)
    if not 2 <= count <= MAX_SPECIES:
        raise InputError("pairs", f"needs from 2 to {MAX_SPECIES} species, and the scenario has {count}.")
    check_scaling(community, protocol.run)
    # Whether a species persists alone does not depend on its own coefficient, so any stands in for a missing one.
    filled = replace(community, strength=np.nan_to_num(community.strength, nan=1.0))
    residents = [Residents.of(filled.only([r]), protocol) for r in range(count)]
    reasons = [_why_not(community.only([r]), protocol, residents[r], execution) for r in range(count)]
    order = list(itertools.permutations(range(count), 2))
    runs = independent([protocol.run] * len(order))
    rows, status = [], np.full((count, count), "", object)
    tables = {name: np.full((count, count), math.nan) for name in _NUMBERS + _COUNTS}
    for k, (r, i) in enumerate(order):
        own = replace(protocol, run=runs[k])
        part = stage(execution, k / len(order), (k + 1) / len(order))
        row = _pair(community.only([r, i]), own, None if reasons[r] else residents[r], part)
        status[r, i] = row["status"]
        for name in tables.keys() & row.keys():
            tables[name][r, i] = row[name]
        poor = row["status"] == MEASURED and row["growth_factor"] > 1 and row["high_with_undecided"] < POOR
        rows.append({"resident": names[r], "invader": names[i], **row, "poor_chance": poor})

    axes = "resident", "invader"
    data = xr.Dataset({name: (axes, table) for name, table in tables.items()}, dict.fromkeys(axes, names))
    data["status"] = axes, status.astype(str)
    unknown = community.unknown()
    data["missing_coefficient"] = axes, unknown | unknown.T | np.logical_or.outer(np.diag(unknown), np.diag(unknown))
    data["poor_chance"] = (data.growth_factor > 1) & (data.high_with_undecided < POOR)
    measured = [row for row in rows if row["status"] == MEASURED]
    growing, poor_count = sum(row["growth_factor"] > 1 for row in measured), sum(row["poor_chance"] for row in rows)
    answer = (
        f"Of {len(rows)} pairs, {len(measured)} were measured. The invader grows on average in {growing}, and yet in "
        f"{poor_count} of those its chance from {protocol.founders:,} founder{'s' * (protocol.founders > 1)} is "
        f"below {POOR:.0%}."
    )
    kinds = {kind: int(np.sum(status == kind)) for kind in (MEASURED, MISSING, FAILS, UNBOUNDED)}
    failing = {name: reason for name, reason in zip(names, reasons, strict=True) if reason}
    settings = {"founders": protocol.founders, "time_limit": protocol.run.time, "poor_below": POOR}
    return Study(data, {"answer": answer, "statuses": kinds, "cannot_persist": failing, **settings, "pairs": rows})
