"""Which limits apply to which kind of model. `python -m ecolimit.combinations` prints the table in the docs."""

import itertools
from typing import Any

from ibm.model.resolve import resolve
from ibm.model.schema import Model
from meanfield import limits

LIFE_CYCLES: dict[str, dict[str, Any]] = {
    "generations": {"growth": "0.6 - 0.3 * z^2"},
    "birth-death": {"birth": 1, "death": "0.4 + 0.3 * z^2"},
    "annual-plant": {"fecundity": "2.2 * exp(-0.3 * z^2)", "germination": 0.8, "seed_survival": 0.5},
}
INHERITANCE: dict[str, dict[str, Any]] = {
    "clonal": {"mutation_variance": 0.05},
    "infinitesimal": {"kind": "infinitesimal", "segregation_variance": 0.125},
    "loci": {"kind": "loci", "loci": 200, "heritability": 1, "phenotypic_variance": 0.25},
}
SPACES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {  # keys of the model, and of the species
    "well mixed": ({}, {}),
    "classes": ({"classes": ["a", "b"]}, {"transitions": [{"source": "a", "target": "b", "rate": 0.2}]}),
    "line": ({"space": {"x": [0, 2], "radius": 0.2}}, {"dispersal": {"diffusion": 0.05}}),
    "rectangle": ({"space": {"x": [0, 2], "y": [0, 1], "radius": 0.2}}, {"dispersal": {"diffusion": 0.05}}),
}
CELLS = list(itertools.product(LIFE_CYCLES, INHERITANCE, SPACES))


def example(life_cycle: str, inheritance: str, space: str) -> Model:
    """One species, with one trait, that starts off its optimum."""
    whole, own = SPACES[space]
    initial = {"abundance": 1, "mean": 0.5} | ({"variance": 0.25} if inheritance == "clonal" else {})
    species = {"name": "focal", "initial": initial, "inheritance": INHERITANCE[inheritance], **LIFE_CYCLES[life_cycle]}
    given: dict[str, Any] = {"life_cycle": life_cycle, "species": [species | own], "competition": {"strength": 0.4}}
    return Model(**given, **whole)


def table() -> str:
    """In Markdown, followed by the reasons that its numbers stand for."""
    reasons: dict[str, int] = {}
    rows = [["Life cycle", "Inheritance", "Space", *(f"`{name}`" for name in limits.LIMITS)]]
    rows.append(["---"] * len(rows[0]))
    for cell in CELLS:
        community = resolve(example(*cell))
        found = (limits.why_not(name, community) for name in limits.LIMITS)
        rows.append([*cell, *(str(reasons.setdefault(why, len(reasons) + 1)) if why else "**yes**" for why in found)])
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([*lines, "", *(f"{number}. {why[0].upper()}{why[1:]}." for why, number in reasons.items())])


if __name__ == "__main__":
    print(table())
