"""One species in one class, from the keys that the user wrote."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ibm.model.binding import Binding
from ibm.model.community import GROWTH_RANGE, NON_NEGATIVE, PROBABILITY, UNUSED, Founders, Population, Rate
from ibm.model.errors import InputError, shown, suggestion
from ibm.model.formula import Array, normal_name
from ibm.model.geography import movement, placed
from ibm.model.inheritance import heredity
from ibm.model.kernels import check_taken, kernel_of
from ibm.model.schema import Distribution, Model, Species
from ibm.model.space import Habitat

_OWN_KEYS = {
    "generations": ("growth", "resource", "offspring_variance"),
    "annual-plant": ("fecundity", "germination", "seed_survival"),
    "birth-death": ("birth", "death", "born_into", "establishment", "uptake", "immigration"),
}


def population(model: Model, space: Habitat | None, given: Species, name: str, bind: Binding) -> Population:
    for life_cycle, keys in _OWN_KEYS.items():
        for key in keys:
            if life_cycle != model.life_cycle and getattr(given, key) is not None:
                own = ", ".join(_OWN_KEYS[model.life_cycle])
                raise InputError(bind.field(key), f"belongs to the {life_cycle} life cycle. Here, use {own}.")
    given, placing = placed(given, space, bind)
    common = Population(
        name,
        placing=placing,
        movement=movement(given, space, bind),
        **vars(heredity(given, bind)),
        widths=_niche_widths(model, given, bind),
        moves=_moves(given, bind, "ztR" if model.life_cycle == "birth-death" else ""),
    )
    if space and model.life_cycle != "annual-plant":
        sensitivity = _fixed_rate(bind, "sensitivity", given.sensitivity, 1.0, NON_NEGATIVE, "tP")
        common = replace(common, sensitivity=sensitivity) if sensitivity.formula.names else common
    return _LIFE_CYCLES[model.life_cycle](common, given, bind)


def _rate(bind: Binding, key: str, given: Any, default: float, bounds: tuple[float, float], of: str = "ztRP") -> Rate:
    return bind.rate(*bind.in_class(key, given, default), bounds, of)


def _fixed_rate(
    bind: Binding, key: str, given: Any, default: float, bounds: tuple[float, float], of: str = "ztRP"
) -> Rate:
    """A rate that individuals do not draw."""
    if isinstance(bind.in_class(key, given, default)[1], Distribution):
        raise InputError(bind.field(key), "cannot be a distribution. Give a number or a formula.")
    return _rate(bind, key, given, default, bounds, of)


def _niche_widths(model: Model, given: Species, bind: Binding) -> Array:
    kernel, variance = model.competition.kernel, model.competition.variance
    if kernel == "uniform":
        if variance is not None or (given.niche is not None and given.resource is None):
            field = "competition.variance" if variance is not None else bind.field("niche")
            raise InputError(
                field, 'has no effect on uniform competition. Set kernel = "gaussian" under [competition].'
            )
        return np.zeros(len(bind.traits))
    if given.niche is not None:
        if given.resource is None and "use" in given.niche.model_fields_set:
            check_taken(model.competition, "use", bind.field("niche.use"))
        return bind.vector("niche.width", given.niche.width, positive=True)
    shared = "variance" in kernel_of(model.competition).keys
    if variance is None or not shared:
        other = ", or set competition.variance" * shared
        raise InputError(
            bind.field("niche"), f"is required by the {kernel} kernel. Add niche = {{ width = ... }}{other}."
        )
    return replace(bind, values=model.parameters, place="competition").vector("variance", variance, positive=True) / 2


def _moves(given: Species, bind: Binding, of: str) -> tuple[Rate, ...]:
    moves, seen = [UNUSED] * len(bind.classes), set()
    for k, transition in enumerate(given.transitions, 1):
        key = f"transitions[{k}]"
        pair = (
            bind.class_index(f"{key}.source", transition.source),
            bind.class_index(f"{key}.target", transition.target),
        )
        if pair[0] == pair[1] or pair in seen:
            raise InputError(bind.field(key), "leads a class to itself, or repeats another. Remove it.")
        seen.add(pair)
        if pair[0] == bind.within:
            moves[pair[1]] = bind.rate(f"{key}.rate", transition.rate, NON_NEGATIVE, of)
    return tuple(moves)


def _generations(common: Population, given: Species, bind: Binding) -> Population:
    key, variance = bind.in_class("offspring_variance", given.offspring_variance, None)
    return replace(
        common,
        growth=_growth(given, bind),
        offspring_variance=None if variance is None else bind.positive(key, variance),
    )


def _growth(given: Species, bind: Binding) -> Rate:
    if given.growth is not None and given.resource is None:
        if bind.in_class("growth", given.growth, None)[1] is None:
            raise InputError(bind.field("growth"), f"lacks the class {shown(bind.classes[bind.within])}. Add it.")
        return _fixed_rate(bind, "growth", given.growth, 0, GROWTH_RANGE)
    if given.growth is not None or given.resource is None:
        raise InputError(bind.field("growth"), "give either a growth formula or a resource curve, and only one.")
    if given.niche is None:
        raise InputError(bind.field("niche"), "is required with a resource curve. Add niche = { width = ... }.")
    if len(bind.traits) > 1:
        raise InputError(bind.field("resource"), "is a curve along a single trait. Give a growth formula instead.")
    # The log of what a resource-use curve gathers (Week et al. 2020, eqs. 49, 52a and 52b).
    selection = bind.number("resource.selection", given.resource.selection, 0)
    widening = 1 + selection * bind.vector("niche.width", given.niche.width, positive=True)[0]
    gathered = bind.positive("resource.quality", given.resource.quality) * bind.positive("niche.use", given.niche.use)
    values = {
        "R": math.log(gathered / math.sqrt(widening)),
        "a": selection / widening,
        "theta": bind.number("resource.optimum", given.resource.optimum),
    }
    return Binding(values, bind.place).rate("resource", "R - a/2 * (z - theta)**2", GROWTH_RANGE)


def _plant(common: Population, given: Species, bind: Binding) -> Population:
    if given.fecundity is None:
        raise InputError(bind.field("fecundity"), "is required. Give the seeds per plant without competitors.")
    return replace(
        common,
        germination=_rate(bind, "germination", given.germination, 1.0, PROBABILITY, "t"),
        seed_survival=_fixed_rate(bind, "seed_survival", given.seed_survival, 0.0, PROBABILITY, "t"),
        fecundity=_rate(bind, "fecundity", given.fecundity, 0.0, NON_NEGATIVE),
        sensitivity=_rate(bind, "sensitivity", given.sensitivity, 1.0, NON_NEGATIVE),
    )


def _birth_death(common: Population, given: Species, bind: Binding) -> Population:
    if given.birth is None:
        raise InputError(bind.field("birth"), "is required. Give the births per individual and unit of time.")
    uptake = {normal_name(name): rate for name, rate in (given.uptake or {}).items()}
    for name in uptake.keys() - set(bind.resources):
        raise InputError(
            bind.field("uptake"), f"there is no resource {shown(name)}. {suggestion(name, bind.resources)}"
        )
    key, nursery = bind.in_class("born_into", given.born_into, None)
    changed = replace(
        common,
        birth=_fixed_rate(bind, "birth", given.birth, 0.0, NON_NEGATIVE),
        born_into=bind.within if nursery is None else bind.class_index(key, nursery),
        establishment=_fixed_rate(bind, "establishment", given.establishment, 1.0, PROBABILITY),
        death=_fixed_rate(bind, "death", given.death, 0.0, NON_NEGATIVE),
        uptake=tuple(_fixed_rate(bind, f"uptake.{k}", uptake.get(k), 0.0, NON_NEGATIVE) for k in bind.resources),
    )
    if (pool := given.immigration) is None:
        return changed
    bind = bind.inside("immigration")
    traits = Founders(1.0, bind.vector("mean", pool.mean), bind.covariance("variance", pool.variance))
    if common.loci:
        if pool.variance is not None:
            raise InputError(bind.field("variance"), "follows from the immigrants' alleles. Remove it.")
        alleles = common.loci.frequencies_for(common.founders.mean if pool.mean is None else traits.mean)
        traits = Founders(1.0, common.loci.means(alleles), common.loci.covariance(alleles))
    elif common.sex and pool.variance is None:
        traits = replace(traits, covariance=2 * common.sex.segregation)
    return replace(changed, immigration=_fixed_rate(bind, "rate", pool.rate, 0.0, NON_NEGATIVE, "t"), pool=traits)


_LIFE_CYCLES = {"generations": _generations, "annual-plant": _plant, "birth-death": _birth_death}
