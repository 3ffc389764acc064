import argparse
import importlib.metadata
import os
import platform
import re
import shutil
import subprocess
import textwrap
from pathlib import Path

import llvmlite.binding

from benchmarks import birth_death, generations, invasions, limits, loci, scaling, space, visual

WORKLOADS = {
    "branching": generations.branching,
    "memory": generations.memory,
    "extremes": scaling.extremes,
    "niche": generations.niche,
    "loci": loci.generation,
    "space": space.individuals,
    "invasions": invasions.invasions,
    "events": birth_death.events,
    "mesa": visual.agents,
    "page": visual.page,
    "scaling": scaling.tenfold,
    "assembly": birth_death.assembly,
    "moment-sde": limits.many_species,
    "factorial": loci.factorial,
    "ranges": space.ranges,
    "commands": limits.commands,
}
PAGE = Path(__file__).parents[1] / "docs" / "measurements.md"
PEERS = {"numpy": "NumPy", "numba": "Numba", "mesa": "Mesa", "py-pde": "py-pde", "fwdpy11": "fwdpy11"}


def _machine() -> str:
    about = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", about.read_text() if about.exists() else "")
    installed = {each.name.lower(): each.version for each in importlib.metadata.distributions()}
    versions = [f"{shown} {installed[key]}" for key, shown in PEERS.items() if key in installed]
    if shutil.which("slim"):
        versions.append("SLiM " + subprocess.check_output(["slim", "-v"], text=True).split()[2].rstrip(","))
    processor = f"{name[1] if name else platform.machine()} ({llvmlite.binding.get_host_cpu_name()})"
    software = ", ".join([f"Python {platform.python_version()}", *versions])
    return f"Measured on {os.cpu_count()} cores of {processor}, with {software}."


def main() -> None:
    about = (
        "Without names it runs every workload, and writes the table in docs/measurements.md. SLiM needs `slim` on PATH."
    )
    parser = argparse.ArgumentParser("python -m benchmarks", description=about)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(WORKLOADS))
    names = parser.parse_args().names
    if unknown := set(names) - WORKLOADS.keys():
        parser.error(f"there is no workload {unknown.pop()}")
    lines = [textwrap.fill(_machine(), 120), "", "| Workload | Measured | Figure | Target | Met |", "| --- " * 5 + "|"]
    print(*lines, sep="\n")
    missed = False
    for row in (row for name in names or WORKLOADS for row in WORKLOADS[name]()):
        missed |= not row.met
        lines.append(row.markdown())
        print(lines[-1], flush=True)
    if not names:
        before, start, _, end, after = re.split(r"(<!-- .* make bench -->)", PAGE.read_text())
        PAGE.write_text("\n".join([before + start, *lines, "", end + after]))
    raise SystemExit(missed)


if __name__ == "__main__":
    main()
