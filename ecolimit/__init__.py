"""Write a population model once. Simulate its individuals, derive its limits, and learn which can be trusted.

The names in `__all__` are the public API. Every module, here and in `ibm`, `meanfield` and `validation`, is private.

api, analyses, sweeps  the verbs, with their shared `settings` and the `workers` of a sweep
result                 what they return, and how it is stored; `rerun` makes one again
files                  scenarios and tables as users save them, and checkpoints
plots                  one module of figures for each kind of result
reports                findings as sections, for a page or a terminal
visual                 the Mesa model and its page
cli                    the commands, with their shared `options` and what they do in a `terminal`
combinations           the table of limits by kind of model
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ecolimit.analyses import analyse, interactions, moment_terms, ranges
    from ecolimit.api import assemble, coexistence, converge, invade, invade_pairs, simulate, solve, validate
    from ecolimit.files.field_data import import_plants
    from ecolimit.files.scenario import load
    from ecolimit.result import Result, open
    from ecolimit.sweeps import sweep
    from ecolimit.visual.agents import MesaModel
    from ecolimit.visual.page import view
    from ibm.model.errors import EcolimitError, InputError, InputWarning, RunError
    from ibm.model.schema import Competition, Distribution, Inheritance, Initial, Model, Run, Species
    from meanfield.interactions import interaction_covariances

__version__ = "0.1.0"
__all__ = [
    "Competition",
    "Distribution",
    "EcolimitError",
    "Inheritance",
    "Initial",
    "InputError",
    "InputWarning",
    "MesaModel",
    "Model",
    "Result",
    "Run",
    "RunError",
    "Species",
    "analyse",
    "assemble",
    "coexistence",
    "converge",
    "import_plants",
    "interaction_covariances",
    "interactions",
    "invade",
    "invade_pairs",
    "load",
    "moment_terms",
    "open",
    "ranges",
    "simulate",
    "solve",
    "sweep",
    "validate",
    "view",
]
# Searched in order, and only on first use, so that `ecolimit --help` imports none of them.
_HOMES = (
    "ibm.model.errors",
    "ibm.model.schema",
    "ecolimit.files.scenario",
    "ecolimit.files.field_data",
    "ecolimit.result",
    "ecolimit.api",
    "ecolimit.analyses",
    "ecolimit.sweeps",
    "meanfield.interactions",
    "ecolimit.visual.agents",
    "ecolimit.visual.page",
)


def __getattr__(name: str) -> Any:
    for home in _HOMES if name in __all__ else ():
        found = vars(importlib.import_module(home)).get(name)
        if getattr(found, "__module__", None) == home:
            globals()[name] = found
            return found
    raise AttributeError(f"module 'ecolimit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
