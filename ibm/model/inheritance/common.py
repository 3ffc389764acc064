"""What every kind of inheritance gives, and the keys that they share."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ibm.model.binding import Binding
from ibm.model.community import Founders
from ibm.model.errors import InputError, shown
from ibm.model.formula import Array
from ibm.model.schema import Inheritance, Initial, Species
from ibm.model.sex import Sex

SEXUAL = ("heritability", "phenotypic_variance", "selfing")


@dataclass(frozen=True)
class Heredity:
    founders: Founders
    environment: Array
    mutation: Array
    sex: Sex | None = None


@dataclass(frozen=True)
class Kind:
    """`bind` is given the heredity of a clone with the same keys, and makes it that of this kind."""

    bind: Callable[[Heredity, Species, Binding], Heredity]
    keys: tuple[str, ...]  # of `inheritance`
    initial: tuple[str, ...] = ()  # keys of `initial` that other kinds refuse


def founders(given: Initial, bind: Binding) -> Founders:
    abundance = bind.number(*bind.in_class("abundance", given.abundance, 0.0), 0)
    if given.values is None:
        if given.abundance is None:
            raise InputError(bind.field("abundance"), "is required. Add it, or give a table of measured founders.")
        if given.heritability is not None:
            raise InputError(bind.field("heritability"), "applies to measured founders only. Set variance instead.")
        return Founders(abundance, bind.vector("mean", given.mean), bind.covariance("variance", given.variance))
    if given.mean is not None or given.variance is not None or not given.values:
        raise InputError(bind.place, "give either mean and variance, or at least one measured value, but not both.")
    if len(bind.traits) > 1:
        raise InputError(bind.place, "measured founders have a single trait. Give mean and variance instead.")
    values = np.array(given.values)
    if np.abs(values).max() > 1e70:
        raise InputError(bind.field("values"), "holds a value beyond 1e70. Change the trait's units.")
    if given.heritability is not None:
        shrink = math.sqrt(bind.number("heritability", given.heritability, 0, 1))
        values = values.mean() + shrink * (values - values.mean())
    abundance = values.size if given.abundance is None else abundance
    return Founders(abundance, np.full(1, values.mean()), np.full((1, 1), values.var()), tuple(values.tolist()))


def split(given: Inheritance, bind: Binding) -> tuple[Array, Array]:
    """The genetic and the environmental covariance."""
    total, shares = (
        bind.covariance("phenotypic_variance", given.phenotypic_variance),
        bind.vector("heritability", given.heritability),
    )
    if not np.all((shares >= 0) & (shares <= 1)):
        raise InputError(bind.field("heritability"), f"is {', '.join(f'{h:g}' for h in shares)}. Give 0 to 1.")
    if np.ptp(shares) and np.any(total != np.diag(np.diag(total))):
        raise InputError(
            bind.field("heritability"),
            "differs between correlated traits, which leaves their genetic correlation open. Give one heritability, "
            "or give segregation_variance and environmental_variance.",
        )
    return shares * total, (1 - shares) * total


def shared_out(found: Heredity, given: Species, bind: Binding, other: str) -> tuple[Heredity, Array | None]:
    """With the environment that a heritability leaves; and the genetic covariance, unless the `other` key sets it."""
    own, inside = given.inheritance, bind.inside("inheritance")
    stated = own.heritability is not None, own.phenotypic_variance is not None
    if stated != (getattr(own, other) is None,) * 2:
        raise InputError(inside.place, f"give either heritability and phenotypic_variance, or {other}.")
    if not all(stated):
        return found, None
    if "environmental_variance" in given.model_fields_set:
        raise InputError(bind.field("environmental_variance"), "follows from the heritability. Remove it.")
    genetic, environment = split(own, inside)
    return replace(found, environment=environment), genetic


def selfing_of(given: Any, bind: Binding) -> tuple[float, bool]:
    word = given.strip().lower() if isinstance(given, str) else given
    if word in (None, "never", "random"):
        return 0.0, word == "random"
    try:
        return bind.number("selfing", given, 0, 1), False
    except InputError as error:
        raise InputError(error.field, f'is {shown(given)}. Give "never", "random", or a rate from 0 to 1.') from None
