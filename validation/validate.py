"""Every requested limit, and any table of the user's own, against one ensemble of individuals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ibm.engines.ensemble import simulate
from ibm.engines.execution import Execution
from ibm.model.community import Community
from ibm.model.errors import listed
from ibm.model.formula import Array
from ibm.model.records import observables
from ibm.model.schedule import check_scaling
from ibm.model.schema import Run
from meanfield import limits
from validation import distributions, fronts, zones
from validation.bands import MIN_REPLICATES, Sample, band, quantiles, wilson
from validation.clusters import Clusters
from validation.comparison import AGREES, DIFFERS, INCONCLUSIVE, Gaps, combined, mean_gaps
from validation.ladder import EQUATIONS, SAMPLING, Solutions, cause_of, remedy
from validation.scales import average, checked_tolerance, observed, scales, series_names
from validation.shapes import Shapes
from validation.study import Study

AGAINST = "against"
MAX_DETAILED = 12  # species whose distributions are compared one by one
_AXES = "time", "species", "observable"


def _largest(values: Array) -> float:
    return float(np.fmax.reduce(np.abs(values), axis=None))


def judge(individuals: Array, limit: Array, community: Community, tolerance: float) -> dict[str, Gaps]:
    """The checks behind a verdict. A stochastic limit has three, which share the 5% chance of a miss."""
    if len(limit) == 1:
        return {"mean": mean_gaps(individuals, limit, community, tolerance)}
    miss, units = 0.05 / 3, scales(average(limit), community, average(individuals))
    return {
        "mean": mean_gaps(individuals, limit, community, tolerance, miss),
        "spread": distributions.spread_gaps(individuals, limit, units, tolerance, miss),
        "extinction": distributions.extinction_gaps(individuals, limit, tolerance, miss),
    }


class _Validation:
    def __init__(self, community: Community, run: Run, data: xr.Dataset, tolerance: float) -> None:
        self.community, self.run, self.data, self.tolerance = community, run, data, tolerance
        self.individuals, self.solutions = observed(data, community), Solutions(community, run)
        self.mean, self.series, self.observables = (
            average(self.individuals),
            series_names(community),
            list(observables(community)),
        )
        self.clusters = (
            Clusters(Shapes(community, data), self.solutions, tolerance) if "breeding_value" in data else None
        )

    def _worst(self, gaps: Gaps) -> dict[str, Any]:
        at = gaps.worst
        time, species, observable = at if len(at) == 3 else (-1, at[0], 0)
        place = {"time": self.data.time.values[time], "species": self.series[species]}
        found = {"gap": gaps.gap[at], "low": gaps.low[at], "high": gaps.high[at], "tolerance": gaps.tolerance}
        return {"verdict": gaps.verdict, "observable": self.observables[observable], **place, **found}

    def _steps(self, name: str, limit: Array, units: Array) -> dict[str, Array]:
        """A user's table hangs below the deterministic limit that is nearest to it."""
        if name != AGAINST:
            return self.solutions.steps(name, self.mean)
        rest = {own: average(self.solutions[own]) - average(limit) for own in default_limits(self.community)}
        nearest = min(rest, key=lambda own: np.nan_to_num(_largest(rest[own] / units), nan=np.inf))
        return self.solutions.steps(nearest, self.mean) | {EQUATIONS: rest[nearest]}

    def _in_distribution(self, limit: Array, units: Array) -> list[dict[str, Any]]:
        """The state at the end, species by species."""
        rows = []
        for s, name in enumerate(self.series[:MAX_DETAILED]):
            for k, observable in enumerate(self.observables):
                if k and np.isnan(units[-1, s, k]):
                    continue
                first, second = self.individuals[:, -1, s, k], limit[:, -1, s, k]
                row: dict[str, Any] = {"species": name, "observable": observable}
                for side, values in (("individuals", first), ("limit", second)):
                    sample = Sample.of(values[:, None])
                    error = np.sqrt(Sample.of((values[:, None] - sample.mean) ** 2).squared_error[0])
                    row[side] = {"mean": sample.mean[0], "mean_error": np.sqrt(sample.squared_error[0])}
                    row[side] |= {"variance": sample.variance[0], "variance_error": error}
                    if k == 0:
                        low, high = wilson(int(np.sum(values == 0)), values.size)
                        row[side]["extinction"] = {"probability": np.mean(values == 0), "low": low, "high": high}
                rows.append(
                    row | {"distance": distributions.distance(first / units[-1, s, k], second / units[-1, s, k])}
                )
        return rows

    def final(self, values: Array) -> dict[str, dict[str, float]]:
        return {
            name: dict(zip(self.observables, row, strict=True))
            for name, row in zip(self.series, values[-1], strict=True)
        }

    def _advice(self, checks: dict[str, Gaps]) -> tuple[int | None, str]:
        open_checks = [gaps for gaps in checks.values() if gaps.verdict == INCONCLUSIVE]
        if self.run.replicates < MIN_REPLICATES:
            return None, f"Nothing agrees on fewer than {MIN_REPLICATES} replicates. Use more."
        if any(np.any(gaps.compared & (gaps.count < MIN_REPLICATES)) for gaps in open_checks):
            return None, "Too few runs keep every species alive. More replicates or a larger size would decide it."
        needs = [gaps.replicates_needed(self.run.replicates) for gaps in open_checks]
        if None in needs:
            return None, "The gap is about as large as the tolerance. Another size or tolerance would decide it."
        needed = max(need or 0 for need in needs)
        return needed, f"About {needed:,} replicates would decide it if the gap stays as it is, or a larger size."

    def compare(self, name: str, limit: Array) -> tuple[dict[str, Any], dict[str, Array]]:
        failure = self.solutions.failures.get(name)
        limit = average(limit)[None] if failure else limit
        checks = judge(self.individuals, limit, self.community, self.tolerance)
        gaps, units = checks["mean"], scales(average(limit), self.community, self.mean)
        verdict = combined([check.verdict for check in checks.values()] + [INCONCLUSIVE] * bool(failure))
        parts, at = {k: step / units for k, step in self._steps(name, limit, units).items()}, gaps.worst
        sampling = (gaps.high - gaps.low) / 2
        split = {SAMPLING: sampling[at]} | {k: part[at] for k, part in parts.items()}
        cause = cause_of(gaps.gap[at], {k: part[at] for k, part in parts.items()}, sampling[at])
        deciding = next((k for k, check in checks.items() if check.verdict == verdict), "mean")
        if verdict == DIFFERS and deciding != "mean":
            cause = self._cause_in_distribution(name, deciding)
        reported = {k: self._worst(check) for k, check in checks.items()}
        if shape := self.clusters and self.clusters.check(name):
            reported["shape"] = shape
            if shape["verdict"] == DIFFERS and (verdict != DIFFERS or shape["low"] > abs(gaps.gap[at])):
                verdict, deciding, cause = DIFFERS, "shape", shape["cause"]
        needed, advice = None, "" if verdict == AGREES else remedy(cause)
        if failure:
            advice = f"It could not be solved to the end. {failure}"
        elif verdict == INCONCLUSIVE:
            needed, advice = self._advice(checks)
        findings: dict[str, Any] = {
            "verdict": verdict,
            "cause": cause,
            "advice": advice,
            "replicates_needed": needed,
            "deciding_check": deciding,
            "checks": reported,
            "split": split,
            "final": self.final(average(limit)),
            "largest": {SAMPLING: _largest(sampling)} | {k: _largest(part) for k, part in parts.items()},
        }
        if (behind := zones.behind_the_front(average(limit), self.data.time.values, self.community)) is not None:
            kept = np.where(behind[..., None], limit, np.nan)
            findings["behind_the_front"] = self._worst(
                mean_gaps(self.individuals, kept, self.community, self.tolerance)
            )
            if (solved := self.solutions.data.get(name)) is not None:
                findings["fronts"] = fronts.lags(self.community, self.data, solved)
        if len(limit) > 1:
            findings |= {"replicates": len(limit), "distribution": self._in_distribution(limit, units)}
        lower, upper = quantiles(limit, (0.05, 0.95))
        arrays = {"value": average(limit), "value_q05": lower, "value_q95": upper, "scale": units}
        return findings, arrays | {"gap": gaps.gap, "gap_low": gaps.low, "gap_high": gaps.high}

    def _cause_in_distribution(self, name: str, check: str) -> str:
        """The first step down the ladder after which this check fails."""
        if name == AGAINST:
            return EQUATIONS
        for rung, adds in (ladder := limits.ladder(name, self.community)).items():
            checks = judge(self.individuals, self.solutions[rung], self.community, self.tolerance)
            if check in checks and checks[check].verdict == DIFFERS:
                return adds
        return ladder[name]

    def _profiles(self, names: list[str]) -> xr.Dataset:
        times, cells, axes = self.data.snapshot.values, self.data.sizes["x"], ("snapshot", "population", "field", "x")
        own = fronts.along_x(self.data, times, cells)
        solved = (self.solutions.data.get(name) for name in names)
        each = [np.full(own.shape, np.nan) if data is None else fronts.along_x(data, times, cells) for data in solved]
        variables = {"individuals_profile": (axes, own), "profile": (("limit", *axes), np.array(each))}
        return xr.Dataset(variables, {"x": self.data.x, "field": ["density", "mean", "variance"]})

    def dataset(self, arrays: dict[str, dict[str, Array]]) -> xr.Dataset:
        found = band(self.individuals)
        lower, upper = quantiles(self.individuals, (0.05, 0.95))
        own = {"individuals": self.mean, "individuals_q05": lower, "individuals_q95": upper}
        own |= {"individuals_low": self.mean - found.half_width, "individuals_high": self.mean + found.half_width}
        data = xr.Dataset(
            {name: (_AXES, values) for name, values in own.items()}
            | {"survivors": (_AXES[:2], len(self.individuals) - distributions.extinct(self.individuals))}
            | {k: (("limit", *_AXES), np.array([a[k] for a in arrays.values()])) for k in next(iter(arrays.values()))},
            {
                "time": self.data.time,
                "species": self.series,
                "observable": self.observables,
                "limit": list(arrays),
            },
        )
        if self.community.space:
            data = data.merge(self._profiles(list(arrays)))
        return data.merge(self.clusters.dataset(list(arrays))) if self.clusters else data


def _about_clusters(found: dict[str, Any] | None) -> str:
    if not found:
        return ""
    names = {"moments": "moments", "assembled": f"the {found['assembled_species']} species of the assembled community"}
    parts = [
        f"{found['distances'][k]['gap']:.2f} SD from {name}" for k, name in names.items() if k in found["distances"]
    ]
    return f" They end in {found['count']} clusters" + f", whose shape is {listed(parts)}" * bool(parts) + "."


def _answer(findings: dict[str, dict[str, Any]], tolerance: float) -> str:
    def named(verdict: str, cause: str | None = None) -> list[str]:
        chosen = (k for k, found in findings.items() if found["verdict"] == verdict and cause in (None, found["cause"]))
        return ["your table" if name == AGAINST else name for name in chosen]

    clauses = []
    if names := named(AGREES):
        clauses.append(f"agree with {listed(names)} within {100 * tolerance:g}%")
    for cause in dict.fromkeys(found["cause"] for found in findings.values() if found["verdict"] == DIFFERS):
        clauses.append(f"differ from {listed(named(DIFFERS, cause))} (cause: {cause})")
    if names := named(INCONCLUSIVE):
        clauses.append(f"leave {listed(names)} undecided")
    return f"The individuals {', and '.join(clauses)}."


def default_limits(community: Community) -> list[str]:
    limits.exact_limit(community)  # refuses a model that has no limit
    left_out = ["no-variance"] + ["fixed-variance"] * (not community.sexual.all())
    return [name for name in limits.available(community) if not (limits.LIMITS[name].stochastic or name in left_out)]


def validate(
    community: Community, run: Run, names: Sequence[str], against: Array | None, tolerance: float, execution: Execution
) -> Study:
    """`against` holds values by replicate, recorded time, species and observable, with NaN for those not given."""
    tolerance, names = checked_tolerance(tolerance), [limits.known_limit(name, community) for name in names]
    check_scaling(community, run)
    community, run = zones.zoned(community), zones.with_fields(community, run)
    job = _Validation(community, run, simulate(community, run, execution), tolerance)
    tables = {name: job.solutions[name] for name in names} | ({} if against is None else {AGAINST: against})
    compared = {name: job.compare(name, table) for name, table in tables.items()}
    findings = {name: found for name, (found, _) in compared.items()}
    data = job.dataset({name: arrays for name, (_, arrays) in compared.items()})
    data["verdict"] = "limit", [found["verdict"] for found in findings.values()]
    clusters = job.clusters.findings(list(findings)) if job.clusters else None
    return Study(
        data,
        {
            "answer": _answer(findings, tolerance) + _about_clusters(clusters),
            "clusters": clusters,
            "limits": findings,
            "final": job.final(job.mean),
            "tolerance": tolerance,
            "replicates": run.replicates,
            "survivors": dict(zip(community.names, data.survivors.values[-1], strict=False)),
            "gaussianity": distributions.gaussianity(job.data, run)
            if community.inherits and not community.space
            else None,
        },
    )
