"""Jobs whose targets are stated in seconds on two cores."""

import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

import ecolimit as el
from benchmarks.timing import Row, best


def many_species() -> Iterator[Row]:
    def solve(species: int) -> int:
        return int(
            (el.solve("diffuse-coevolution", "moment-sde", parameters={"S": species}).abundance[0, -1] > 0).sum()
        )

    seconds, alive = best({"": lambda: solve(100)}, 2)[""]
    yield Row("`moment-sde`, 100 species to t = 1000: seconds", f"{alive} survive", seconds, 10, at_most=True)


def commands() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:

        def seconds(words: str, rounds: int) -> float:
            arguments, own = [sys.executable, "-m", "ecolimit", *words.split()], os.environ | {"ECOLIMIT_CACHE": folder}
            job = functools.partial(subprocess.run, arguments, check=True, capture_output=True, cwd=folder, env=own)
            return best({"": job}, rounds)[""][0]

        demo = "validate logistic-selection --require moments"
        first, later = seconds(demo, 1), seconds(demo, 2)
        small = seconds("run logistic-selection --size 1 --rescale 1", 5)
        yield Row("`ecolimit --help`: seconds", "the whole command", seconds("--help", 5), 0.5, at_most=True)
    yield Row("`run logistic-selection --size 1 --rescale 1`: seconds", "the whole command", small, 3, at_most=True)
    yield Row("`validate logistic-selection`: seconds", "the whole command", later, 15, at_most=True)
    yield Row("The same: seconds that a first run adds", "compiling", first - later, 30, at_most=True)
