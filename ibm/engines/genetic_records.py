"""What a run with sex records besides its moments: the arrays that engines fill, and the variables made of them."""

from typing import Any

import numpy as np

from ibm.engines.genomes import words_in
from ibm.engines.protocol import Output
from ibm.model.community import Community
from ibm.model.errors import InputError
from ibm.model.records import by_population
from ibm.model.schema import Run

COLUMNS = ("heterozygosity", "expected_heterozygosity", "genic_variance", "selection_differential", "response")
MAX_FREQUENCIES = 50_000_000
MAX_ALLELES, USUAL_ALLELES = 2**30, 2**24  # of sampled genotypes, when asked for and by default
USUAL_SAMPLE = 100


def arrays(community: Community, run: Run, replicates: int, times: int, snapshots: int) -> dict[str, Any]:
    """Without snapshots, nothing is kept by locus."""
    count, loci = len(community.populations), community.most_loci * bool(snapshots)
    if replicates * times * count * loci > MAX_FREQUENCIES:
        raise InputError(
            "run.record_every",
            f"the run would record more than {MAX_FREQUENCIES:,} allele frequencies. Raise record_every, lower "
            "replicates, or set snapshots = 0 to leave them out.",
        )
    each = max(1, replicates * snapshots * count * 2 * loci)
    sample = min(USUAL_SAMPLE, USUAL_ALLELES // each) if run.genotypes is None else run.genotypes
    if sample * each > MAX_ALLELES:
        raise InputError("run.genotypes", f"asks for more than {MAX_ALLELES:,} alleles. Lower it, or snapshots.")
    return {
        "genetics": np.full((replicates, times, count, len(COLUMNS) * community.sexual.any()), np.nan),
        "frequencies": np.full((replicates, times, count, loci), np.nan),
        "genomes": np.zeros((replicates, snapshots, count, sample * bool(loci), words_in(community)), np.uint64),
    }


def _genotypes(community: Community, output: Output, snapshots: np.ndarray) -> np.ndarray:
    """1 for a plus allele, and -1 where there is no such individual or locus."""
    words = output.genomes.astype("<u8").reshape(*output.genomes.shape[:-1], 2, output.genomes.shape[-1] // 2)
    alleles = np.unpackbits(words.view(np.uint8), axis=-1, count=community.most_loci, bitorder="little").view(np.int8)
    counts = np.rint(np.nan_to_num(output.summaries[..., 0][:, snapshots]))
    alleles[np.arange(alleles.shape[3]) >= counts[..., None]] = -1
    for g, own in enumerate(community.populations):
        alleles[:, :, g, ..., own.loci.count if own.loci else 0 :] = -1
    return alleles.swapaxes(-1, -2)


def variables(community: Community, output: Output, snapshots: np.ndarray) -> dict[str, Any]:
    """`output.summaries` already holds abundances."""
    found, variance = dict(zip(COLUMNS, np.moveaxis(output.genetics, -1, 0), strict=True)), output.summaries[..., 2]
    with np.errstate(all="ignore"):
        found["realised_heritability"] = found["response"] / found["selection_differential"]
        found["heritability"] = variance / (variance + community.each("environmental_variance"))
    for name in COLUMNS[:3] * (not community.most_loci) + (*COLUMNS[3:], "realised_heritability") * (
        community.continuous or bool(community.space)
    ):
        del found[name]
    axes = "replicate", "time", "species"
    data: dict[str, Any] = {name: by_population(community, axes, values) for name, values in found.items()}
    if output.frequencies.size:
        data["allele_frequency"] = by_population(community, (*axes, "locus"), output.frequencies)
        data["locus"] = np.arange(1, community.most_loci + 1)
    if output.genomes.size:
        axes_of_sample = "replicate", "snapshot", "species", "genotyped", "locus", "haplotype"
        data["genotype"] = by_population(community, axes_of_sample, _genotypes(community, output, snapshots))
    return data
