"""A population's founders, environmental noise and inheritance, from the keys that the user wrote.

Each sexual kind has a module, and an entry in `KINDS`.
"""

from ibm.model.binding import Binding
from ibm.model.errors import InputError, shown, suggestion
from ibm.model.inheritance import infinitesimal, loci
from ibm.model.inheritance.common import Heredity, Kind, founders
from ibm.model.schema import Species

KINDS = {
    "clonal": Kind(lambda found, *_: found, ("mutation_variance",)),
    "infinitesimal": infinitesimal.KIND,
    "loci": loci.KIND,
}


def heredity(given: Species, bind: Binding) -> Heredity:
    own, inside = given.inheritance, bind.inside("inheritance")
    if (kind := KINDS.get(own.kind)) is None:
        raise InputError(inside.field("kind"), f"is {shown(own.kind)}. {suggestion(own.kind, KINDS)}")
    for key, value in own:
        if key != "kind" and value is not None and key not in kind.keys:
            raise InputError(inside.field(key), f"does not apply to kind = {own.kind!r}: {', '.join(kind.keys)} do.")
    for name, key in ((name, key) for name, other in KINDS.items() for key in other.initial):
        if key not in kind.initial and getattr(given.initial, key) is not None:
            raise InputError(bind.field(f"initial.{key}"), f'does not apply here. Set inheritance.kind = "{name}".')
    clone = Heredity(
        founders(given.initial, bind.inside("initial")),
        bind.covariance("environmental_variance", given.environmental_variance),
        inside.covariance("mutation_variance", own.mutation_variance),
    )
    return kind.bind(clone, given, bind)
