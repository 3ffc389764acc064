"""The moment equations term by term (Wickman, Koffel & Klausmeier 2023, eq. 19)."""

import numpy as np
import xarray as xr

from ibm.model import records
from ibm.model.community import Community
from ibm.model.errors import InputError
from ibm.model.formula import Array
from ibm.model.records import Moments
from meanfield.tendencies import State, Tendencies, state_of

# The paper's terms i, iii, iv, v, vi, viia, viib and viii. Each includes term ii, the relative abundance.
TERMS = (
    "rate",
    "directional selection",
    "mean flow",
    "stabilising selection",
    "variance flow",
    "between to within",
    "adaptation and selection",
    "mutation",
)
PROCESSES = ("growth", "birth", "death", "competition", "departure", "arrival", "immigration")
_LOCAL_TERMS = TERMS[0], TERMS[1], TERMS[3]
_FLOWS = {"birth": "birth", "arrival": "move", "immigration": "immigration"}


def _at_one_time(tendencies: Tendencies, state: State, t: float) -> Array:
    """By population, observable, process and term."""
    tendencies.refine(state, t)
    rates, places = tendencies.rates(state, t), list(records.observables(tendencies.community).values())
    found = np.zeros((state.log_abundance.size, len(places), len(PROCESSES), len(TERMS)))

    def put(process: str, term: str, values: Array) -> None:
        for k, traits in enumerate(places):
            if len(traits) == values.ndim - 1:
                found[:, k, PROCESSES.index(process), TERMS.index(term)] = records.entry(values, traits)

    local = {"growth": {"growth": 1}, "death": {"death": -1}, "departure": {"move": -1}}
    packed = {name: tendencies.summing(**signs) @ rates.processes for name, signs in local.items()}
    for process, values in (packed | {"competition": -rates.crowding}).items():
        for term, change in zip(_LOCAL_TERMS, tendencies.local_terms(state, values), strict=True):
            put(process, term, change)
    put("growth", "mutation", tendencies.diffusion)
    for order, terms in enumerate(tendencies.flow_terms(state, rates.flows)):
        for term, change in terms.items():
            for process, kind in _FLOWS.items():
                put(process, term, tendencies.received((change.T * (tendencies.flow_kinds == kind)).T, order))
    found[np.outer(tendencies.held, [len(traits) == 2 for traits in places])] = 0
    found[:, 0] *= np.exp(state.log_abundance)[:, None, None]
    return found


def terms(community: Community, times: Array, moments: Moments) -> xr.Dataset:
    """`moments` are by time. An empty population has NaN."""
    if community.of_plants:
        raise InputError("life_cycle", "annual plants have no moment equations. Use coexistence instead.")
    tendencies = Tendencies(community.complete())
    states = zip(*state_of(moments), strict=True)
    found = np.array([_at_one_time(tendencies, State(*state), t) for state, t in zip(states, times, strict=True)])
    found[~(moments.abundance > 0)] = np.nan
    used = np.flatnonzero(np.nan_to_num(found).any(axis=(0, 1, 2, 4)))
    variable = records.by_population(
        community, ("time", "species", "observable", "process", "term"), found[..., used, :]
    )
    coords = {"time": times, "species": community.names, "observable": list(records.observables(community))}
    coords |= {"process": [PROCESSES[k] for k in used], "term": list(TERMS)}
    return xr.Dataset(
        {"contribution": variable}, coords | ({"class": list(community.classes)} if community.structured else {})
    )
