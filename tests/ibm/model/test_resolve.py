import numpy as np
import pytest
from scipy import integrate, stats

import ecolimit as el
from ibm.model.resolve import resolve
from tests.support import birth_death, everything, generations, moves, plant, plants, species

NORMAL = {"distribution": "normal", "mean": 1, "variance": 1}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: generations(species(grwth="1")), r"species\[a\].grwth: unknown key. Did you mean 'growth'"),
        (
            lambda: generations(species(growth=1, variance=-1)),
            r"species\[a\].initial.variance: is -1. Give a value of 0",
        ),
        (lambda: generations(species(growth=1, mutation="-2*3")), r"mutation_variance: is -2\*3 = -6"),
        (lambda: generations(species(growth=1, mean="z")), r"initial.mean: cannot depend on z"),
        (lambda: generations(species(growth="log(-1)")), r"growth: is log\(-1\) = nan"),
        (lambda: generations(species()), r"growth: give either"),
        (lambda: generations(species(growth=1, fecundity=2)), "belongs to the annual-plant life cycle"),
        (lambda: generations(species(growth=1), species("A", growth=1)), "used twice"),
        (lambda: generations(species(growth=1, copies=10**9)), r"copies: is 1e\+09"),
        (lambda: generations(species(growth=1), competition={"strength": [[1, 2]]}), "needs 1 rows of 1"),
        (lambda: generations(species(growth=1), competition={"kernel": "gaussian"}), "niche: is required"),
        (lambda: generations(species(growth=1), size=0), "run.size: .*greater than 0"),
        (lambda: plants(plant(fecundity=2, germination=1.2)), "germination: is 1.2. Give a value from 0 to 1"),
        (lambda: plants(plant(fecundity=NORMAL)), "fecundity: .*truncate = true"),
        (lambda: plants(plant(fecundity=2, germination=NORMAL | {"distribution": "gamma"})), "germination: .*0 to 1"),
        (lambda: plants(plant(fecundity={"distribution": "beta", "low": 0, "high": 1})), "shape: is required"),
        (lambda: birth_death(species(death=1)), "birth: is required"),
        (lambda: birth_death(species(birth=-1)), "birth: is -1. Give a value of 0 or more"),
        (lambda: birth_death(species(birth={"adult": 1})), "there is no class 'adult'. Name them first"),
        (lambda: birth_death(species(birth=1, born_into="egs"))._with(classes=["eggs"]), "Did you mean 'eggs'"),
        (lambda: birth_death(species(birth=1, uptake={"fod": 1}))._with(resources=[{"name": "food"}]), "mean 'food'"),
        (lambda: birth_death(species(birth=1, mean=[1, 2])), "has 2 values for 1 trait"),
        (lambda: birth_death(species(birth="z"))._with(traits=["size"]), "birth: cannot depend on z"),
        (lambda: everything(correlation=1.5), "mutation_variance: is no covariance matrix"),
        (lambda: everything()._with(parameters={"food": 1}), "'food' is a parameter too"),
        (lambda: everything()._with(classes=["a", "A"]), "classes: 'A' is used twice"),
        (lambda: generations(species(growth=1))._with(resources=[{"name": "R"}]), "resources: change in continuous"),
        (lambda: generations(species(growth={"a": 1}))._with(classes=["a", "b"]), "growth: lacks the class 'b'"),
        (lambda: generations(species(growth=1, transitions=moves("z")))._with(classes=["a", "b"]), "depend on z"),
        (lambda: el.load("logistic-selection", mean=1), "parameters.mean: unknown parameter. Did you mean 'mean0'"),
    ],
)
def test_bad_models_are_refused_with_field_and_remedy(build, message):
    with pytest.raises(el.InputError, match=message):
        resolve(build())


def test_truncation_keeps_the_part_inside():
    rate = resolve(plants(plant(fecundity=NORMAL | {"truncate": True}))).populations[0].fecundity
    assert rate.variation.moments == pytest.approx(stats.truncnorm(-1, np.inf, 1, 1).stats(), rel=1e-9)


def test_copies_are_numbered():
    community = resolve(generations(species(copies=3, growth=1, mean="i / 2")))
    assert community.names == ["a1", "a2", "a3"]
    assert community.start()[1].ravel().tolist() == [0.5, 1, 1.5]


def test_resource_curves_give_the_integrals_that_define_the_rates():
    resource = {"quality": 3, "optimum": 0.4, "selection": 0.7}
    first = species(resource=resource, niche={"width": 0.3, "use": 1.5}, sensitivity=2)
    second = species("b", resource=resource, niche={"width": 0.8, "use": 0.5})
    community = resolve(generations(first, second, competition={"strength": 0.1, "kernel": "overlap"}))

    def use(position, z, width, area):
        return area * stats.norm.pdf(position, z, width**0.5)

    gathered = integrate.quad(lambda p: use(p, 1.2, 0.3, 1.5) * 3 * np.exp(-0.35 * (p - 0.4) ** 2), -20, 20)[0]
    overlap = integrate.quad(lambda p: use(p, 1.2, 0.3, 1.5) * use(p, 0.1, 0.8, 0.5), -20, 20)[0]
    assert community.populations[0].growth(1.2, 0) == pytest.approx(np.log(gathered))
    kernel = np.exp(-(1.1**2) / (2 * community.kernel_variance()[0, 1]))
    assert community.strength[[0, 1], [1, 0]] * kernel == pytest.approx([0.2 * overlap, 0.1 * overlap])
