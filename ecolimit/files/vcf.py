"""Sampled genotypes as VCF 4.2, phased, with the plus allele as ALT."""

import re

import numpy as np
import xarray as xr

from ibm.model.community import Community
from ibm.model.errors import InputError
from ibm.model.records import over_populations


def vcf_text(sample: xr.DataArray, community: Community, species: int) -> str:
    """`sample` is one snapshot of one replicate. A locus's position is its number."""
    loci, classes = community.classes_of(species)[0].loci, len(community.classes)
    if loci is None:
        raise InputError("species", f"{community.names[species]} has no explicit loci. Name a species that has.")
    names, columns = list[str](), []
    for g in range(species * classes, (species + 1) * classes):
        own = over_populations(sample)[g, :, : loci.count]
        columns.append(own[own[:, 0, 0] >= 0])
        label = re.sub(r"[^\w.-]+", "_", community.labels[g]).lstrip("-")
        names += [f"{label}_{len(names) + k}" for k in range(1, len(columns[-1]) + 1)]
    alleles = np.concatenate(columns)
    calls = np.array(["0|0", "0|1", "1|0", "1|1"])[(2 * alleles[..., 0] + alleles[..., 1]).astype(int)].T
    lines = ["##fileformat=VCFv4.2", "##source=ecolimit"]
    lines += [f"##contig=<ID={k},length={loci.count}>" for k in np.unique(loci.chromosomes)]
    lines += ['##INFO=<ID=EFFECT,Number=.,Type=Float,Description="Effect of one ALT allele on each trait">']
    lines += ['##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">']
    lines += [
        "\t".join(["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", *["FORMAT"] * bool(names), *names])
    ]
    for k, (chromosome, effects) in enumerate(zip(loci.chromosomes, loci.effects.T, strict=True)):
        info = "EFFECT=" + ",".join(f"{effect:.9g}" for effect in effects)
        fixed = [str(chromosome), str(k + 1), f"locus{k + 1}", "A", "T", ".", "PASS", info]
        lines.append("\t".join([*fixed, *["GT"] * bool(names), *calls[k]]))
    return "\n".join(lines) + "\n"
