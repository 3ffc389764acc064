import argparse
import os
import platform

from benchmarks import birth_death, generations, invasions, limits, loci, space

WORKLOADS = {
    "branching": generations.branching,
    "memory": generations.memory,
    "niche": generations.niche,
    "invasions": invasions.invasions,
    "events": birth_death.events,
    "assembly": birth_death.assembly,
    "moment-sde": limits.many_species,
    "loci": loci.generation,
    "factorial": loci.factorial,
    "space": space.individuals,
    "ranges": space.ranges,
    "demo": limits.demo,
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description="SLiM is included if `slim` is on PATH.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(WORKLOADS))
    names = parser.parse_args().names or list(WORKLOADS)
    if unknown := set(names) - WORKLOADS.keys():
        parser.error(f"there is no workload {unknown.pop()}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| Workload | Measured | Figure | Target | Met |\n| --- | --- | --- | --- | --- |")
    missed = False
    for name in names:
        for row in WORKLOADS[name]():
            missed |= not row.met
            target = f"at {'most' if row.at_most else 'least'} {row.target:g}"
            print(
                f"| {row.what} | {row.measured} | {row.figure:,.1f} | {target} | {'yes' if row.met else 'NO'} |",
                flush=True,
            )
    raise SystemExit(missed)


if __name__ == "__main__":
    main()
