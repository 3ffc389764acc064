"""Turns the single fields of a model into checked numbers, rates and distributions."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ibm.model.community import Rate
from ibm.model.distributions import Variation
from ibm.model.errors import InputError
from ibm.model.formula import number, parse
from ibm.model.schema import Distribution

_KEYS = {
    "gamma": {"mean", "variance"},
    "normal": {"mean", "variance"},
    "lognormal": {"mean", "variance"},
    "beta": {"low", "high", "shape"},
    "measured": {"values"},
}


@dataclass(frozen=True)
class Binding:
    """Parameter values, and the place in the model that errors should name."""

    values: Mapping[str, float]
    place: str

    def field(self, key: str) -> str:
        return f"{self.place}.{key}"

    def inside(self, key: str) -> "Binding":
        return replace(self, place=self.field(key))

    def number(self, key: str, text: str | float | None, low: float = -math.inf, high: float = math.inf) -> float:
        value = parse(0.0 if text is None else text, self.field(key), self.values).bind(self.values).value
        if not (low <= value <= high and abs(value) < 1e150):
            raise self._out_of_range(key, text, value, (low, high))
        return value

    def positive(self, key: str, text: str | float | None) -> float:
        value = self.number(key, text)
        if value < 1e-150:
            raise InputError(self.field(key), f"is {value:g}. Give a value above 0.")
        return value

    def count(self, key: str, text: str | float, most: float) -> int:
        value = self.number(key, text, 1, most)
        if not value.is_integer():
            raise InputError(self.field(key), f"is {value:g}. Give a whole number.")
        return int(value)

    def rate(self, key: str, given: str | float | Distribution, bounds: tuple[float, float], of: str = "zt") -> Rate:
        """A rate that may depend on the variables in `of`, or vary among individuals."""
        if isinstance(given, Distribution):
            variation = self.inside(key)._variation(given, bounds)
            if isinstance(variation, Variation):
                return Rate(number(variation.moments[0]), bounds, variation, self.field(key))
            given = variation
        formula = parse(given, self.field(key), {*self.values, *of}).bind(self.values)
        if formula.op == "number" and not bounds[0] <= formula.value <= bounds[1]:
            raise self._out_of_range(key, given, formula.value, bounds)
        return Rate(formula, bounds, None, self.field(key))

    def _out_of_range(self, key: str, text: object, value: float, bounds: tuple[float, float]) -> InputError:
        low, high = bounds
        if abs(value) < 1e150:
            wanted = f"a value from {low:g} to {high:g}" if high < 1e150 else f"a value of {low:g} or more"
        else:
            wanted = "a finite value, checking for overflow and for division by 0"
        formula = f"{text[:60]} = " if isinstance(text, str) else ""
        return InputError(self.field(key), f"is {formula}{value:g}. Give {wanted}.")

    def _variation(self, given: Distribution, bounds: tuple[float, float]) -> Variation | float:
        """The distribution, or its one value if it has no spread."""
        family = given.distribution
        keys = {key for key, value in given if value is not None} - {"distribution", "truncate"}
        needed = _KEYS[family]
        if wrong := sorted((keys ^ needed) - ({"shape2"} if family == "beta" else set())):
            verb = "does not apply" if wrong[0] in keys else "is required"
            raise InputError(
                self.field(wrong[0]), f"{verb}. A {family} distribution takes {', '.join(sorted(needed))}."
            )
        parameters: tuple[float, ...]
        if family == "measured":
            parameters = tuple(v for v in given.values or () if bounds[0] <= v <= bounds[1] or not given.truncate)
            if not parameters:
                raise InputError(self.field("values"), "holds no usable measurement. Give at least one.")
        elif family == "beta":
            low = self.number("low", given.low)
            high = self.number("high", given.high, low)
            shape = self.positive("shape", given.shape)
            parameters = low, high, shape, shape if given.shape2 is None else self.positive("shape2", given.shape2)
            if low == high:
                return low
        else:
            mean, variance = self.number("mean", given.mean), self.number("variance", given.variance, 0)
            if variance <= (1e-9 * mean) ** 2:
                return mean
            parameters = mean if family == "normal" else self.positive("mean", given.mean), variance
        return self._within(Variation(family, parameters), bounds, given.truncate)

    def _within(self, variation: Variation, bounds: tuple[float, float], truncate: bool) -> Variation:
        low, high = bounds[0], bounds[1] if bounds[1] < 1e150 else math.inf
        if low <= variation.support[0] and variation.support[1] <= high:
            return variation
        if not truncate:
            raise InputError(
                self.place,
                f"this {variation.family} distribution can leave the rate's range, {low:g} to {high:g}. Choose one "
                "that stays inside, or add truncate = true to keep only the part inside (which moves the mean).",
            )
        variation = replace(variation, low=low, high=high)
        with np.errstate(all="ignore"):
            if not variation.kept > 1e-6:
                raise InputError(self.place, f"has almost nothing between {low:g} and {high:g}. Move its mean inside.")
        return variation
