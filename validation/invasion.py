"""The chance that a few founders establish among residents at their stochastic equilibrium."""

import math
import numbers
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from ibm.engines import ensemble
from ibm.engines.execution import Execution
from ibm.engines.protocol import ESTABLISHED, LOST, UNDECIDED
from ibm.engines.recording import Arrival
from ibm.model import schedule
from ibm.model.binding import Binding
from ibm.model.community import Community
from ibm.model.errors import InputError, RunError, listed, shown
from ibm.model.formula import Array
from ibm.model.schema import Model, Run
from meanfield import limits
from meanfield.equilibrium import Equilibrium, burn_in_time, settle
from meanfield.establishment import Prediction, predict
from validation.bands import quantiles, wilson
from validation.study import Study, stage

BATCH = 2**18  # runs
RUNS = (200, 10_000)  # the range of their number, where the user leaves it to the cost
RUNS_WORK = 2e9  # individuals and steps
FIRST_BATCH = 1000  # of a study that runs to a precision
FINEST_PRECISION = 2e-4
KEPT_ARRIVALS = 100_000
FOLLOWED = 2000  # runs that go on past the threshold, for trajectories; fewer if they are costly
FOLLOWING_WORK = 1e8  # individuals and steps
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclass(frozen=True)
class Protocol:
    """An experiment as the user asked for it. `run` holds its time limit."""

    run: Run
    replicates: int | None
    founders: int  # individuals, whatever the size
    threshold: float | None  # an abundance
    burn_in: float | None
    precision: float | None

    @classmethod
    def of(cls, model: Model, precision: float | None) -> "Protocol":
        given, bind = model.invasion, Binding(model.parameters, "invasion")
        if precision is not None and not (isinstance(precision, numbers.Real) and FINEST_PRECISION <= precision < 1):
            raise InputError(
                "precision", f"is {shown(precision)}. Give the interval's width, from {FINEST_PRECISION} to 1."
            )
        run = model.run.model_copy(update={"time": given.time, "snapshots": 0})
        threshold = None if given.threshold is None else bind.positive("threshold", given.threshold)
        burn_in = None if given.burn_in is None else bind.number("burn_in", given.burn_in, 0)
        return cls(run, given.replicates, bind.count("founders", given.founders, 1e15), threshold, burn_in, precision)


@dataclass(frozen=True)
class Residents:
    equilibrium: Equilibrium
    burn_in: float

    @classmethod
    def of(cls, community: Community, protocol: Protocol) -> "Residents":
        """Those that start at 0 are given some abundance, since a resident is there by definition."""
        absent = np.repeat(~community.start()[0].reshape(len(community.names), -1).any(axis=1), len(community.classes))
        founders = [
            replace(own.founders, abundance=own.founders.abundance + add)
            for own, add in zip(community.populations, absent, strict=True)
        ]
        equilibrium = settle(community.founded_by(founders), protocol.run)
        if not (equilibrium.bounded and equilibrium.abundance.any()):
            return cls(equilibrium, 0)
        given = protocol.burn_in
        return cls(equilibrium, burn_in_time(equilibrium, protocol.run) if given is None else given)


@dataclass
class Tally:
    """Runs by outcome and by the steps that it took. Those whose residents had died out are set aside."""

    steps: dict[int, Counter[int]] = field(
        default_factory=lambda: {k: Counter() for k in (ESTABLISHED, LOST, UNDECIDED)}
    )
    started: int = 0
    arrivals: list[Array] = field(default_factory=list)

    def count(self, outcome: int) -> int:
        return self.steps[outcome].total()

    @property
    def counted(self) -> int:
        return sum(map(self.count, self.steps))

    def interval(self) -> tuple[float, float]:
        low, high = wilson(self.count(ESTABLISHED), self.counted) if self.counted else (0, 1)
        return float(low), float(high)

    def times(self, outcome: int, per_unit: int) -> dict[str, float] | None:
        if not self.steps[outcome]:
            return None
        steps, counts = np.array(sorted(self.steps[outcome].items())).T
        found = steps[np.searchsorted(np.cumsum(counts), np.array(QUANTILES) * counts.sum())] / per_unit
        names = "q05", "q25", "median", "q75", "q95"
        return {
            "mean": float(steps @ counts / counts.sum() / per_unit),
            **dict(zip(names, found.tolist(), strict=True)),
        }


def _emptied(community: Community, run: Run) -> Community:
    """The habitat without anyone in it, once its resources have settled."""
    nobody = community.founded_by([replace(own.founders, abundance=0.0) for own in community.populations])
    if not community.resources:
        return nobody
    data = limits.solve(nobody.at_time(0.0), Run(time=1000, record_every=1000, snapshots=0), "moments")
    return nobody.founded_by([own.founders for own in nobody.populations], data.level.values[0, -1])


class Experiment:
    """The last species of the community invades the others."""

    def __init__(self, community: Community, protocol: Protocol, residents: Residents | None) -> None:
        self.protocol, self.run, self.notes = protocol, protocol.run, list[str]()
        self.per_unit = schedule.steps_per_unit(community, self.run)
        self.steps = schedule.steps_in(self.run.time, community, self.run, "invasion.time")
        self.weight, self.residents = schedule.weight(self.run), residents.equilibrium if residents else None
        if self.residents and not self.residents.bounded:
            raise InputError("competition.strength", "the residents grow without bound. Give them competition.")
        own = community.classes_of(len(community.names) - 1)
        if any(each.immigration for each in own):
            raise InputError(f"species[{own[0].name}].immigration", "keeps an invader from ever being lost. Remove it.")
        entry = max(own, key=lambda each: each.founders.abundance)
        invaders = [replace(each.founders, abundance=protocol.founders * self.weight * (each is entry)) for each in own]
        levels = (self.residents.community if self.residents else _emptied(community, self.run)).levels()
        self.community = community.founded_by([*(self.residents.founders if self.residents else []), *invaders], levels)
        self.held = self.residents.abundance > 0 if self.residents else np.zeros(0, bool)
        if not self.held.all():
            absent = [name for name, held in zip(community.names, self.held, strict=False) if not held]
            self.notes.append(f"Left out, as they do not persist in the limit: {listed(absent)}.")
        if self.residents and not self.residents.steady:
            self.notes.append("The residents' limit does not come to rest; the prediction uses its average.")
        self.joint = settle(self.community, self.run, rough=True)
        self.threshold = protocol.threshold or self._default_threshold()
        count = math.ceil(self.threshold / self.weight * (1 - 1e-12))
        if count <= protocol.founders:
            raise InputError(
                "invasion.threshold",
                f"the founders' abundance, {protocol.founders * self.weight:g}, reaches it. Raise it.",
            )
        burn_in = schedule.steps_in(residents.burn_in, community, self.run, "invasion.burn_in") if residents else 0
        self.arrival = Arrival(burn_in, count)

    def _default_threshold(self) -> float:
        start = self.protocol.founders * self.weight
        if start < self.joint.abundance[-1] / 2 < math.inf:
            return float(self.joint.abundance[-1] / 2)
        reason = "The limit gives the invader no equilibrium above twice its founders, so the threshold is"
        if self.held.any():
            alone = settle(self.community.only([self.held.size]), self.run, rough=True).abundance[0]
            if start < alone / 2 < math.inf:
                self.notes.append(f"{reason} half its equilibrium without the residents.")
                return float(alone / 2)
        count = max(100, 10 * self.protocol.founders)
        self.notes.append(f"{reason} {count:,} individuals.")
        return count * self.weight

    def prediction(self) -> Prediction | None:
        goal = (
            max(self.joint.founders[-len(self.community.classes) :], key=lambda own: own.abundance).means
            if 0 < self.joint.abundance[-1] < math.inf
            else None
        )
        return predict(self.community, self.run, self.residents, goal)

    def _has_residents(self, abundance: Array) -> np.ndarray:
        return np.logical_or(abundance[:, :-1].any(axis=1), not self.held.any())

    def tally(self, execution: Execution) -> Tally:
        """Batches depend on the counts so far and never on threads, so a precision run is reproducible too."""
        tally, precision = Tally(), self.protocol.precision
        crowd = (self.residents.abundance.sum() if self.residents else 0) / self.weight
        cost = ensemble.cost_per_time(self.community, self.run, crowd) * (self.arrival.burn_in / self.per_unit + 10)
        cost += 5 * ensemble.cost_per_time(self.community, self.run, self.arrival.threshold)
        affordable = int(np.clip(float(f"{RUNS_WORK / cost:.0e}"), *RUNS))
        target = min(FIRST_BATCH, affordable) if precision else self.protocol.replicates or affordable
        while tally.started < target:
            batch = range(
                tally.started, min(target, tally.started + max(1, BATCH * 2 // len(self.community.populations)))
            )
            part = stage(execution, batch.start / target, batch.stop / target)
            outcomes, steps, abundance = ensemble.invade(self.community, self.run, self.arrival, batch, part)
            abundance = abundance.reshape(len(batch), -1, len(self.community.classes)).sum(axis=2)
            if self.community.continuous:  # three digits of a time are enough, and bound the tally
                grain = 10 ** np.maximum(np.log10(np.maximum(steps, 1)).astype(np.int64) - 2, 0)
                steps = (steps + grain // 2) // grain * grain
            kept = self._has_residents(abundance)
            for outcome, counter in tally.steps.items():
                values, counts = np.unique(steps[kept & (outcomes == outcome)], return_counts=True)
                counter.update(dict(zip(values.tolist(), counts.tolist(), strict=True)))
            if tally.started < KEPT_ARRIVALS:
                tally.arrivals.append(abundance[kept, :-1][:KEPT_ARRIVALS])
            tally.started, (low, high) = batch.stop, tally.interval()
            if precision is not None and tally.started == target and tally.counted and high - low > precision:
                target = math.ceil(target * min(10, 1.02 * ((high - low) / precision) ** 2))
        return tally

    def estimates(self, tally: Tally) -> dict[str, Any]:
        prediction, (low, high) = self.prediction(), tally.interval()
        return {
            "probability": tally.count(ESTABLISHED) / tally.counted if tally.counted else math.nan,
            "low": low,
            "high": high,
            "high_with_undecided": wilson(tally.counted - tally.count(LOST), max(tally.counted, 1))[1].item(),
            "replicates": tally.counted,
            "predicted": prediction.probability(self.protocol.founders) if prediction else math.nan,
            "growth_factor": prediction.growth_factor if prediction else math.nan,
            "established": tally.count(ESTABLISHED),
            "lost": tally.count(LOST),
            "undecided": tally.count(UNDECIDED),
            "residents_lost": tally.started - tally.counted,
            "threshold": self.threshold,
        }

    def trajectories(self, tally: Tally, execution: Execution) -> xr.Dataset:
        """The first runs again, followed past the threshold. Where growth has no bound they stay at it."""
        times = tally.times(ESTABLISHED, 1) or tally.times(LOST, 1) or {"q95": math.inf}
        grain = self.per_unit // 10 if self.community.continuous else 1
        steps = int(min(max(2 * times["q95"], 20 * grain), self.steps))
        every = math.ceil(steps / grain / 100) * grain
        bounded = self.joint.bounded
        arrival = Arrival(self.arrival.burn_in) if bounded else self.arrival
        crowd = self.joint.abundance.sum() / self.weight if bounded else arrival.threshold
        cost = (steps + arrival.burn_in) / self.per_unit * ensemble.cost_per_time(self.community, self.run, crowd)
        count = int(min(tally.started, FOLLOWED, max(40, FOLLOWING_WORK / cost), 2e4 / len(self.community.populations)))
        timing = {"time": steps / self.per_unit, "record_every": every / self.per_unit, "replicates": count}
        data = ensemble.simulate(self.community, self.run.model_copy(update=timing), execution, arrival)
        kept = self._has_residents(data.abundance.values[:, 0])
        abundance, trait = data.abundance.values[kept], data["mean"].values[kept, :, -1]
        invader = abundance[..., -1]
        reached = np.fmax.reduce(invader, axis=1, initial=0) > (self.arrival.threshold - 0.5) * self.weight
        reached = reached if bounded else data.outcome.values[kept] == ESTABLISHED
        abundance[..., -1] = np.where(np.isnan(invader), (reached * self.threshold)[:, None], invader)
        columns = {
            "abundance": (("quantile", "time", "species"), quantiles(abundance, QUANTILES)),
            "established_abundance": (("quantile", "time"), quantiles(abundance[reached, :, -1], QUANTILES)),
            "established_mean": (("quantile", "time"), quantiles(trait[reached], QUANTILES)),
        }
        coords = {"quantile": list(QUANTILES), "time": data.time.values, "species": self.community.names}
        return xr.Dataset(columns, coords, {"followed": int(kept.sum())})


def _answer(found: dict[str, Any]) -> str:
    digits = max(1, min(4, 1 - math.floor(math.log10(max(100 * (found["high"] - found["low"]), 1e-4)))))
    share, low, high = (f"{found[key]:.{digits}%}" for key in ("probability", "low", "high"))
    founders = f"{found['founders']:,} founder{'s' * (found['founders'] > 1)}"
    answer = (
        f"From {founders}, {found['invader']} establishes in {share} of {found['replicates']:,} runs "
        f"(95% interval {low} to {high})"
    )
    if not math.isnan(found["predicted"]):
        answer += f"; the branching process predicts {found['predicted']:.{digits}%}"
    undecided = f" {found['undecided']:,} runs were undecided at t = {found['time_limit']:g}."
    return f"{answer}.{undecided * bool(found['undecided'])}"


def invade(community: Community, invader: str | None, protocol: Protocol, execution: Execution) -> Study:
    schedule.check_scaling(community, protocol.run)
    last = len(community.names) - 1 if invader is None else community.index(invader, "invasion.invader")
    others = [s for s in range(len(community.complete().names)) if s != last]
    residents = Residents.of(community.only(others), protocol) if others else None
    experiment = Experiment(community.only([*others, last]), protocol, residents)
    tally, per_unit = experiment.tally(stage(execution, 0, 0.9)), experiment.per_unit
    if not tally.counted:
        raise RunError(
            "The residents died out before the invader arrived, in every run. Raise size, or shorten burn_in."
        )
    found = experiment.estimates(tally)
    notes = experiment.notes
    if found["residents_lost"]:
        notes.append(f"{found['residents_lost']:,} runs are set aside: their residents died out before the arrival.")
    if found["undecided"]:
        most = found["high_with_undecided"]
        notes.append(f"If every undecided run established, the interval would reach {most:.1%}. A longer time decides.")
    if math.isnan(found["predicted"]):
        notes.append(
            "There is no prediction for rates that change in time, more than two traits, a sexual invader, or plants "
            "with inherited traits."
        )
    elif found["predicted"] == 0 and found["established"]:
        notes.append("Every line is predicted to die out in the end, so runs reach the threshold only for a while.")
    data = experiment.trajectories(tally, stage(execution, 0.9, 1))
    steps = sorted(tally.steps[ESTABLISHED].keys() | tally.steps[LOST].keys())
    data = data.assign_coords(duration=np.array(steps, float) / per_unit)
    for name, outcome in (("established", ESTABLISHED), ("lost", LOST)):
        data[name] = "duration", np.array([tally.steps[outcome][step] for step in steps], int)
    if residents:
        data = data.assign_coords(resident=experiment.community.names[:-1])
        data["at_arrival"] = ("run", "resident"), np.concatenate(tally.arrivals)[:KEPT_ARRIVALS]
    found |= {
        "invader": community.names[last],
        "residents": dict(
            zip(experiment.community.names, residents.equilibrium.abundance if residents else [], strict=False)
        ),
        "founders": protocol.founders,
        "burn_in": experiment.arrival.burn_in / per_unit,
        "time_limit": protocol.run.time,
        "time_to_establishment": tally.times(ESTABLISHED, per_unit),
        "time_to_loss": tally.times(LOST, per_unit),
        "followed": data.attrs.pop("followed"),
        "notes": notes,
    }
    return Study(data, {"answer": _answer(found), **found})
