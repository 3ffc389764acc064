"""The sliders of a scenario: one for each parameter, then size, seed and time."""

import math
from dataclasses import dataclass

from ibm.model.errors import InputError
from ibm.model.resolve import resolve
from ibm.model.schema import Model

MAX_PARAMETERS = 40


@dataclass(frozen=True)
class Slider:
    name: str
    of_run: bool  # a setting, and not a parameter
    stops: tuple[float, ...]

    def nearest(self, value: float) -> int:
        return min(range(len(self.stops)), key=lambda k: abs(self.stops[k] - value))


def _stops(values: list[float]) -> tuple[float, ...]:
    return tuple(sorted({float(f"{value:.6g}") for value in values}))


def _counts_something(model: Model, name: str) -> bool:
    try:
        resolve(model.changed({name: model.parameters[name] + 1e-3}))
    except InputError as error:
        return "whole" in error.problem
    return False


def _for_parameter(model: Model, name: str) -> Slider:
    """From 0 to three times the value; from -1 to 1 around a value of 0."""
    value = model.parameters[name]
    values = [value * k / 20 for k in range(61)] if value else [k / 20 for k in range(-20, 21)]
    if value.is_integer() and value > 0 and _counts_something(model, name):
        values = [max(1, round(each)) for each in values]
    return Slider(name, False, _stops(values))


def sliders_of(model: Model) -> list[Slider]:
    run = model.run
    sizes = [run.size * factor * 10.0**power for power in range(-2, 2) for factor in (1, 2, 5)] + [run.size * 100]
    times = [run.record_every * math.ceil(run.time * k / run.record_every) for k in (0.2, 0.5, 2, 5, 10, 20)]
    own = {"size": _stops(sizes), "seed": _stops(list(range(101))), "time": _stops([run.time, *times])}
    parameters = [_for_parameter(model, name) for name in list(model.parameters)[:MAX_PARAMETERS]]
    return [*(Slider(name, True, stops) for name, stops in own.items()), *parameters]
