import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ecolimit as el
from ibm.model.resolve import resolve
from tests import twins
from tests.support import (
    birth_death,
    final,
    generations,
    has_chance,
    has_mean,
    moves,
    plants,
    same_distribution,
    sexual,
)

LOCI = {"loci": 5, "effect": [0.3, -0.2, 0.5, 0.1, 0.4], "recombination": [0.5, 0.1, 0, 0.3], "mutation_rate": 0.05}
KERNEL = {"strength": 0.04, "kernel": "gaussian", "variance": 0.5}
LIVES = {
    "generations": (generations, {"growth": "0.4 - (z - 1)**2 / 4"}),
    "plants": (
        plants,
        {"fecundity": "3 * exp(-(z - 1)**2 / 4)", "sensitivity": "1 + z**2", "germination": 0.6, "seed_survival": 0.7},
    ),
    "birth-death": (
        birth_death,
        {"birth": "1 + tanh(2 * z)", "death": "0.2 * (z < 0)", "establishment": "exp(-z**2 / 8)"},
    ),
}


@pytest.mark.parametrize("life", LIVES)
@pytest.mark.parametrize(
    "kind", [{"segregation_variance": 0.2}, LOCI | {"selfing": 0.3}], ids=["infinitesimal", "loci"]
)
def test_engines_match_their_twin(life, kind):
    def model(replicates, **changes):
        build, rates = LIVES[life]
        member = sexual("a", 8, environmental_variance=0.2, **rates, **kind | changes)
        return build(member, competition=KERNEL, time=1 if life == "birth-death" else 2, replicates=replicates)

    twin = twins.sexual(model(500))
    assert same_distribution(final(el.simulate(model(4000))), twin)
    wrong = {"mutation_rate": 0.4, "selfing": 1} if "loci" in kind else {"segregation_variance": 0.5}
    assert not same_distribution(final(el.simulate(model(4000, **wrong))), twin)


def neutral(count=2000, life=generations, **keys):
    rates = {"growth": 0} if life is generations else {"birth": 1, "death": 1}
    return life(sexual("a", count, **{"loci": 8, "effect": 0.1} | rates | keys), time=4, replicates=60, snapshots=5)


def test_one_round_of_mating_gives_hardy_weinberg_proportions():
    def carriers(**keys):
        run = el.simulate(
            neutral(initial={"frequency": 0.3}, **keys), time=1, replicates=200, snapshots=1, genotypes=50
        )
        return np.bincount(run.genotype.values[:, 0, 0, :, 0].sum(axis=-1).ravel())

    shares = 0.49, 0.42, 0.09
    assert all(has_chance(n, 10_000, p) for n, p in zip(carriers(), shares, strict=True))
    assert not has_chance(carriers(selfing=0.3)[1], 10_000, shares[1])


@pytest.mark.parametrize(
    ("keys", "rates"),
    [
        ({}, [0.5] * 3),
        ({"map": [[0, 10], [5, 35]]}, [0.0906346, 0.5, 0.2255942]),
        ({"recombination": 0.02}, [0.02] * 3),
    ],
)
@pytest.mark.parametrize("first", [0, 62])
def test_linkage_disequilibrium_decays_at_the_rate_of_recombination(keys, rates, first):
    keys = {"map": [[0]] * first + keys["map"]} if "map" in keys else keys
    run = el.simulate(neutral(loci=first + 4, initial={"linkage": 1}, **keys), genotypes=2000, replicates=30)
    alleles = run.genotype.values[:, :, 0, :, first:].astype(float)
    alleles[alleles < 0] = np.nan
    centred = alleles - np.nanmean(alleles, axis=(2, 4), keepdims=True)
    found = np.nanmean(centred[..., 1:, :] * centred[..., :-1, :], axis=(2, 4))
    expected = 0.25 * (1 - np.array(rates)) ** np.arange(5)[:, None]
    assert has_mean(found[:, 1:] / found[:, :1] / 4, expected[1:])
    assert not has_mean(found[:, 1:] / found[:, :1] / 4, 0.25 * (1 - 0.8 * np.array(rates)) ** np.arange(1, 5)[:, None])


@pytest.mark.parametrize(("variance", "share"), [(None, 1), (5, 1 / 2)])
def test_heterozygosity_is_lost_as_the_effective_size_says(variance, share):
    """A parent's gametes have the variance V + 1, so Ne = 4 N / (V + 3)."""
    model = neutral(1000, loci=64, offspring_variance=variance, selfing="random")
    run = el.simulate(model, time=10, replicates=200, snapshots=0).isel(species=0)
    kept = (run.expected_heterozygosity[:, -1] / run.expected_heterozygosity[:, 0]).values
    for factor in (1, 1.3):
        predicted = np.prod(1 - 1 / (2 * factor * share * run.abundance.values[:, 1:]), axis=1)
        assert has_mean(kept - predicted, 0) == (factor == 1)


@pytest.mark.parametrize("kind", [{}, {"loci": 200}], ids=["infinitesimal", "loci"])
def test_the_response_is_the_heritability_times_the_differential(kind):
    member = sexual("a", 4000, growth="0.3 * z", heritability=0.4, phenotypic_variance=2, **kind)
    end = el.simulate(generations(member, time=1, replicates=100, snapshots=0)).isel(time=1, species=0)
    assert has_mean(end.selection_differential, 0.3 * 2)
    assert has_mean(end.realised_heritability, 0.4)
    assert has_mean(end["mean"], 0.4 * 0.6)
    assert not has_mean(end["mean"], 0.4 * 0.6 / 2)  # as it would be with fathers drawn at random


def test_more_loci_approach_the_infinitesimal_model():
    def model(**kind):
        member = sexual("a", 1, growth="1 - 0.1 * (z - 4)**2", heritability=0.5, phenotypic_variance=1, **kind)
        return generations(member, competition={"strength": 1}, time=12, size=2000, replicates=20, snapshots=0)

    limit = el.solve(model(), "map").variance.values[0, -1, 0]
    ends = [el.simulate(model(loci=n)).variance.values[:, -1, 0] for n in (10, 40, 160, 2000)]
    gaps = [limit - each.mean() for each in ends[:3]]
    assert gaps[0] > 2 * gaps[1] > 4 * gaps[2] > 0
    assert [has_mean(each, limit) for each in ends[::3]] == [False, True]


@pytest.mark.parametrize("life", [generations, birth_death])
def test_records_describe_the_genotypes(life):
    effects = np.linspace(-1, 2, 150)
    model = neutral(
        300, life, loci=150, effect=effects.tolist(), mean=None, initial={"frequency": np.linspace(0, 1, 150)}
    )
    end = el.simulate(model, replicates=1, genotypes=1000, snapshots=1).isel(
        replicate=0, species=0, time=-1, snapshot=0
    )
    alleles = end.genotype.values[: int(end.abundance)]
    frequency, values = alleles.mean(axis=(0, 2)), (alleles.sum(axis=2) - 1) @ effects
    assert np.all(end.genotype.values[len(alleles) :] == -1)
    assert end.allele_frequency.values == pytest.approx(frequency)
    assert (frequency[0], frequency[-1]) == (0, 1)
    assert float(end.heterozygosity) == pytest.approx(np.mean(alleles.sum(axis=2) == 1))
    assert float(end.genic_variance) == pytest.approx(2 * (frequency * (1 - frequency)) @ effects**2)
    assert [float(end["mean"]), float(end.variance)] == pytest.approx([values.mean(), values.var()])


@given(st.lists(st.tuples(st.floats(-2, 2), st.floats(0, 1)), min_size=1, max_size=4), st.floats(0, 1))
def test_the_founders_variance_is_that_of_their_haplotypes(loci, linkage):
    effects, chances = np.array(loci).T
    member = sexual(
        growth=0, loci=len(loci), effect=effects.tolist(), initial={"frequency": chances, "linkage": linkage}
    )
    between = linkage * (np.minimum.outer(chances, chances) - np.outer(chances, chances))
    np.fill_diagonal(between, chances * (1 - chances))
    found = resolve(generations(member)).populations[0].founders.variance
    assert found == pytest.approx(2 * effects @ between @ effects, abs=1e-9)


@pytest.mark.parametrize("life", [generations, birth_death])
def test_a_lone_individual_breeds_only_by_selfing(life):
    def most(selfing):
        return float(el.simulate(neutral(1, life, selfing=selfing), time=1).abundance[:, -1].max())

    assert most("never") == (life is birth_death)
    assert min(most("random"), most(1)) > 1


def test_genomes_follow_their_owners_between_patches_on_any_number_of_threads():
    member = sexual(
        "s", {"a": 30_000, "b": 10_000}, None, {"frequency": {"a": 0.9, "b": 0.1}}, growth=0, loci=70, effect=1
    )
    model = el.Model(life_cycle="generations", classes=["a", "b"], species=[member | {"transitions": moves(0.3, 0.1)}])
    one, two = (el.simulate(model, time=2, replicates=1, threads=n) for n in (1, 2))
    assert one.identical(two)
    assert one.class_mean.values == pytest.approx(70 * (2 * one.allele_frequency.mean("locus").values - 1))
    assert one.class_mean.values[0, 1, 0] == pytest.approx([56 * 20 / 22, 0], abs=2)


def test_vcf_holds_the_sample(command, tmp_path):
    model = generations(sexual("a b", 30, growth=0, loci=4, effect=0.1, map=[[0, 10], [5, 35]]), time=2, replicates=2)
    (run := el.simulate(model, genotypes=5)).save("run")
    assert command("vcf", "run", "--replicate", 1)[0] == 0
    assert command("vcf", "run")[0] == 2
    rows = [line.split("\t") for line in (tmp_path / "genotypes.vcf").read_text().splitlines() if line[:2] != "##"]
    assert rows[0][9:] == [f"a_b_{k}" for k in range(1, 6)]
    assert [row[0] for row in rows[1:]] == ["1", "1", "2", "2"]
    calls = [[f"{a}|{b}" for a, b in locus] for locus in run.genotype.values[1, -1, 0].swapaxes(0, 1)]
    assert [row[9:] for row in rows[1:]] == calls
    if shutil.which("bcftools"):
        read = subprocess.run(["bcftools", "query", "-f", r"[%GT ]\n", "genotypes.vcf"], capture_output=True, text=True)
        assert ([line.split() for line in read.stdout.splitlines()], read.stderr) == (calls, "")


@pytest.mark.parametrize(
    ("keys", "field"),
    [
        ({}, "inheritance"),
        ({"heritability": 0.5}, "inheritance"),
        ({"heritability": 2, "phenotypic_variance": 1}, "heritability"),
        ({"heritability": 0.5, "phenotypic_variance": 1, "environmental_variance": 1}, "environmental_variance"),
        ({"segregation_variance": 1, "selfing": 0.5}, "selfing"),
        ({"segregation_variance": 1, "selfing": "often"}, "selfing"),
        ({"segregation_variance": 1, "mutation_variance": 1}, "mutation_variance"),
        ({"segregation_variance": 1, "initial": {"frequency": 0.2}}, "frequency"),
        ({"loci": 10**9, "effect": 1}, "loci"),
        ({"loci": 3, "effect": [1, 2]}, "effect"),
        ({"loci": 3, "effect": 1, "recombination": 0.7}, "recombination"),
        ({"loci": 3, "effect": 1, "map": [3, 1, 2]}, "map"),
        ({"loci": 3, "effect": 1, "map": 4}, "map"),
        ({"loci": 3, "effect": 1, "initial": {"variance": 1}}, "initial"),
    ],
)
def test_bad_inheritance_names_its_field(keys, field):
    with pytest.raises(el.InputError) as caught:
        resolve(generations(sexual(growth=0, **keys)))
    assert caught.value.field.endswith(field)
