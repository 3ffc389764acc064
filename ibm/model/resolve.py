"""Checks a model as a whole and binds its parameters."""

from collections.abc import Sequence
from dataclasses import replace

from ibm.model.binding import Binding
from ibm.model.community import LARGEST, Community, Supply
from ibm.model.competition import asymmetry, strengths
from ibm.model.errors import InputError, shown
from ibm.model.formula import check_parameter_name, normal_name
from ibm.model.geography import habitat
from ibm.model.populations import population
from ibm.model.schema import MAX_SPECIES, Model, Species


def resolve(model: Model) -> Community:
    space, bind = habitat(model), _names(model)
    members = _members(model, bind)
    placed = [(given, name, replace(own, within=k)) for given, name, own in members for k in range(len(bind.classes))]
    populations = tuple(population(model, space, *each) for each in placed)
    strength, varying, correlation = strengths(model, bind, [(given, own) for given, _, own in placed], populations)
    skew = asymmetry(model, populations)
    inherits = bool(model.life_cycle != "annual-plant" or space or skew) or any(
        own.sex or own.mutation.any() or own.founders.covariance.any() for own in populations
    )
    if model.life_cycle == "annual-plant" and len(bind.traits) > 1 + inherits:
        raise InputError("traits", "annual plants have one trait, or two if they inherit them. Name fewer.")
    if varying and inherits:
        raise InputError(
            "competition.strength",
            "is drawn only by well-mixed plants that inherit nothing. Give numbers, and let sensitivity vary.",
        )
    resources = []
    for given in model.resources:
        own = replace(bind, place=f"resources[{given.name}]")
        rate = own.rate("supply", given.supply, (-LARGEST, LARGEST), "tR")
        resources.append(Supply(given.name, own.number("initial", given.initial, 0), rate))
    return Community(
        model.life_cycle,
        populations,
        strength,
        trait_kernel=model.competition.kernel != "uniform",
        include_self=model.competition.include_self,
        varying_strength=varying,
        correlation=correlation,
        classes=bind.classes,
        traits=bind.traits,
        resources=tuple(resources),
        inherits=inherits,
        asymmetry=skew,
        space=space,
    )


def _distinct(names: Sequence[str], field: str) -> None:
    seen = set()
    for name in names:
        if name.casefold() in seen:
            raise InputError(field, f"{shown(name)} is used twice. Give each its own name.")
        seen.add(name.casefold())


def _names(model: Model) -> Binding:
    """The names of classes, traits and resources, checked against each other."""
    traits, resources = tuple(map(normal_name, model.traits)), tuple(normal_name(r.name) for r in model.resources)
    if resources and model.life_cycle != "birth-death":
        raise InputError("resources", 'change in continuous time. Set life_cycle = "birth-death", or use competition.')
    if len(traits) > 2 and model.life_cycle != "birth-death" and model.competition.kernel != "uniform":
        raise InputError("traits", "the competition grid spans two traits at most. Use birth-death.")
    _distinct(model.classes, "classes")
    _distinct(traits + resources, "resources" if len(set(traits)) == len(traits) else "traits")
    rasters = tuple(map(normal_name, model.space.rasters)) if model.space else ()
    _distinct(traits + rasters, "space.rasters")
    for field, names in (("traits", traits), ("resources", resources), ("space.rasters", rasters)):
        for name in names:
            try:
                if (field, name) != ("traits", "z"):
                    check_parameter_name(name)
            except InputError as error:
                raise InputError(f"{field}.{error.field}", error.problem) from None
            if name in model.parameters:
                raise InputError(field, f"{shown(name)} is a parameter too. Rename one of them.")
    axes = ("x", "y")[: 1 + (model.space.y is not None)] if model.space else ()
    return Binding(model.parameters, "", model.classes or ("",), 0, traits, resources, axes + rasters)


def _members(model: Model, names: Binding) -> list[tuple[Species, str, Binding]]:
    """Every species, with copies written out."""
    if not model.species:
        raise InputError("species", "is empty. Add a [[species]] table.")
    members = []
    for given in model.species:
        bind = replace(names, place=f"species[{given.name}]")
        if given.copies is None:
            members.append((given, given.name, bind))
        else:
            for i in range(1, bind.count("copies", given.copies, MAX_SPECIES) + 1):
                members.append((given, f"{given.name}{i}", replace(bind, values=model.parameters | {"i": i})))
        if len(members) * len(names.classes) > MAX_SPECIES:
            raise InputError("species", f"times classes are more than {MAX_SPECIES}, the most supported. Use fewer.")
    _distinct([name for _, name, _ in members], "species.name")
    return members
