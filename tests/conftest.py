import os

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests already run one to a core

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


# One worker compiles the engines in the first file, while the others run those that need none. Long files come next.
FIRST = ("test_combinations", "ibm/numerics", "ibm/model", "meanfield/test_assembly", "meanfield/test_space", "visual")
FIRST += ("test_checkpoints", "test_sweep", "test_cli", "test_experiments", "engines")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: next((k for k, part in enumerate(FIRST) if part in item.location[0]), len(FIRST)))


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run the command line in an empty folder. Returns the exit status, standard output and standard error."""
    from ecolimit.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run
