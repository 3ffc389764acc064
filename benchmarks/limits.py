"""Jobs whose targets are stated in seconds on two cores."""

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


def demo() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:

        def validate() -> None:
            arguments = [sys.executable, "-m", "ecolimit", "validate", "logistic-selection", "--require", "moments"]
            subprocess.run(
                arguments, check=True, capture_output=True, cwd=folder, env=os.environ | {"ECOLIMIT_CACHE": folder}
            )

        first, later = best({"": validate}, 1)[""][0], best({"": validate}, 2)[""][0]
    yield Row("`validate logistic-selection`: seconds", "the whole command", later, 15, at_most=True)
    yield Row("The same: seconds that a first run adds", "compiling", first - later, 30, at_most=True)
