"""Turns the single fields of a model into checked numbers, rates and distributions."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ibm.model.community import Rate
from ibm.model.distributions import Variation
from ibm.model.errors import InputError, shown, suggestion
from ibm.model.formula import Array, number, parse, resource_name, trait_name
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
    """Parameter values, the place in the model that errors should name, and the names that the model defines."""

    values: Mapping[str, float]
    place: str
    classes: tuple[str, ...] = ("",)
    within: int = 0  # the class whose values are wanted
    traits: tuple[str, ...] = ("z",)
    resources: tuple[str, ...] = ()
    places: tuple[str, ...] = ()  # axes and rasters

    def field(self, key: str) -> str:
        return f"{self.place}.{key}"

    def inside(self, key: str) -> "Binding":
        return replace(self, place=self.field(key))

    def class_index(self, key: str, name: Any) -> int:
        folded = [known.casefold() for known in self.classes]
        if not any(folded) or str(name).strip().casefold() not in folded:
            hint = suggestion(str(name), self.classes) if any(folded) else 'Name them first: classes = ["a", "b"].'
            raise InputError(self.field(key), f"there is no class {shown(name)}. {hint}")
        return folded.index(str(name).strip().casefold())

    def in_class(self, key: str, given: Any, default: Any) -> tuple[str, Any]:
        """The key and value for this class, of something that may be a table by class."""
        if not isinstance(given, dict):
            return key, default if given is None else given
        values = {self.class_index(key, name): value for name, value in given.items()}
        if len(values) < len(given):
            raise InputError(self.field(key), "names a class twice. Keep one.")
        return f"{key}.{self.classes[self.within]}", values.get(self.within, default)

    def vector(self, key: str, given: Any, positive: bool = False) -> Array:
        """One value for each trait, or one for all."""
        key, given = self.in_class(key, given, None)
        values = given if isinstance(given, tuple) else (given,) * len(self.traits)
        if len(values) != len(self.traits):
            raise InputError(
                self.field(key), f"has {len(values)} values for {len(self.traits)} trait(s). Give one each."
            )
        return np.array([(self.positive if positive else self.number)(key, value) for value in values])

    def covariance(self, key: str, given: Any) -> Array:
        """A matrix; or variances of independent traits, one for each or one for all."""
        key, given = self.in_class(key, given, None)
        count = len(self.traits)
        rows = given if isinstance(given, tuple) else (given,) * count
        if len(rows) == count and not any(isinstance(row, tuple) for row in rows):
            return np.diag([self.number(key, value, 0) for value in rows])
        if [isinstance(row, tuple) and len(row) for row in rows] != [count] * count:
            raise InputError(
                self.field(key), f"needs one variance, {count} of them, or {count} rows of {count} values."
            )
        matrix = np.array([[self.number(key, value) for value in row] for row in rows])
        sd = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
        scaled = np.clip(matrix / sd / sd[:, None], -2, 2)
        if not np.allclose(scaled, scaled.T, 0, 1e-9) or np.linalg.eigvalsh(scaled)[0] < -1e-9:
            raise InputError(
                self.field(key), "is no covariance matrix. Make it symmetric, and its correlations smaller."
            )
        return (matrix + matrix.T) / 2

    def number(self, key: str, text: Any, low: float = -math.inf, high: float = math.inf) -> float:
        if isinstance(text, tuple | dict | Distribution):
            raise InputError(self.field(key), "needs a single number or formula here.")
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
        """A rate that individuals may draw, or that depends on `of`: z for traits, t, R for resources, P for places."""
        if isinstance(given, tuple | dict):
            raise InputError(self.field(key), "needs a single number or formula here.")
        names = {name: trait_name(k) for k, name in enumerate(self.traits) if "z" in of}
        names |= {name: resource_name(k) for k, name in enumerate(self.resources) if "R" in of}
        names |= {name: resource_name(k) for k, name in enumerate(self.places) if "P" in of}
        if isinstance(given, Distribution):
            variation = self.inside(key)._variation(given, bounds)
            if isinstance(variation, Variation):
                return Rate(number(variation.moments[0]), bounds, variation, self.field(key))
            given = variation
        formula = (
            parse(given, self.field(key), {*self.values, *names, *"t" * ("t" in of)}).bind(self.values).renamed(names)
        )
        if any(node.op == "random" for node in formula.walk()):
            raise InputError(
                self.field(key), "random() gives one fixed number. Give it only numbers, parameters and i."
            )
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
