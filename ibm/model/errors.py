"""The two ways a request fails: its input is wrong, or the run cannot go on."""

import difflib
from collections.abc import Iterable
from typing import Any


class EcolimitError(Exception):
    """A failure with a message for the user. `partial` holds whatever was recorded before it."""

    partial: Any = None


class InputError(EcolimitError, ValueError):
    """Bad input. `problem` says what is wrong with `field` and how to put it right."""

    def __init__(self, field: str, problem: str) -> None:
        super().__init__(field, problem)
        self.field, self.problem = field, problem

    def __str__(self) -> str:
        return f"{self.field}: {self.problem}" if self.field else self.problem


class RunError(EcolimitError, RuntimeError):
    """A valid model whose run could not be finished."""


class InputWarning(UserWarning):
    """Input that was read, in a way that the user should know about."""


def shown(value: object, limit: int = 60) -> str:
    """Quote a user's value for a message, cut to a readable length."""
    text = repr(value)
    return text if len(text) <= limit else text[: limit - 3] + "..."


def listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def suggestion(word: str, known: Iterable[str]) -> str:
    """Offer the nearest known word, or list them when none is near."""
    folded = {name.casefold(): name for name in known}
    near = difflib.get_close_matches(word.casefold()[:100], folded, n=1)
    if near:
        return f"Did you mean {folded[near[0]]!r}?"
    names = list(folded.values())
    if not names:
        return "None are defined."
    return "Choose from: " + ", ".join(names[:20]) + (", ..." if len(names) > 20 else ".")


def undefined_rate(field: str, value: float, z: float, t: float) -> InputError:
    """The error for a rate that a run finds outside its range."""
    remedy = (
        "Guard it with max(), min() or where(): log and sqrt need positive arguments, and a divisor cannot be 0."
        if value != value
        else "Bound it with min() or max(), or check its sign."
    )
    found = "NaN" if value != value else f"{value:g}"
    return InputError(field, f"is {found} at z = {z:g}, t = {t:g}, which this rate cannot be. {remedy}")


def brood_variance_too_small(species: str, variance: float, mean: float, t: float) -> InputError:
    """The error for a negative binomial brood that does not exist."""
    return InputError(
        f"species[{species}].offspring_variance",
        f"{variance:g} is below the mean brood, {mean:.4g}, at t = {t:g}. Raise offspring_variance above the "
        "largest mean brood, raise rescale, or leave offspring_variance out for Poisson broods.",
    )
