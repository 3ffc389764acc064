"""The young have the mean of their parents, plus normal noise of a fixed variance."""

from dataclasses import replace

from ibm.model.binding import Binding
from ibm.model.errors import InputError
from ibm.model.inheritance.common import SEXUAL, Heredity, Kind, selfing_of, shared_out
from ibm.model.schema import Species
from ibm.model.sex import Sex


def _bind(found: Heredity, given: Species, bind: Binding) -> Heredity:
    found, genetic = shared_out(found, given, bind, "segregation_variance")
    own, inside = given.inheritance, bind.inside("inheritance")
    segregation = (
        inside.covariance("segregation_variance", own.segregation_variance) if genetic is None else genetic / 2
    )
    selfing, among_fathers = selfing_of(own.selfing, inside)
    if selfing:
        raise InputError(
            inside.field("selfing"),
            'as a rate causes inbreeding, which a fixed segregation variance ignores. Use "random", or explicit loci.',
        )
    founders = found.founders
    if given.initial.variance is None and not founders.values:
        founders = replace(founders, covariance=2 * segregation)
    return replace(found, founders=founders, sex=Sex(segregation, 0.0, among_fathers))


KIND = Kind(_bind, (*SEXUAL, "segregation_variance"))
