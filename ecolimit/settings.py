"""The keywords that the verbs share, and what they become: a changed model, and a way to run it."""

import contextlib
import json
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from typing import Any, TypedDict

from ecolimit.files.checkpoints import Checkpoints
from ecolimit.files.scenario import load
from ecolimit.files.text import PathLike
from ibm.engines.execution import Execution
from ibm.model.errors import InputError, RunError, shown
from ibm.model.schema import Model
from validation.study import as_json

Scenario = Model | PathLike
HOW = ("threads", "progress", "client", "checkpoint", "checkpoint_every", "resume")


class Settings(TypedDict, total=False):
    """Changes to the scenario's parameters and `[run]` table, and how to run. None leaves a setting as it is."""

    parameters: Mapping[str, float] | None
    time: float | None
    size: float | None
    rescale: int | None
    replicates: int | None
    seed: int | None
    record_every: float | None
    snapshots: int | None
    genotypes: int | None
    max_individuals: int | None
    # No result depends on the rest.
    threads: int | None  # all cores by default
    progress: Callable[[float], None] | None  # called with the share that is done
    client: Any  # a Dask client, or its scheduler's address
    checkpoint: PathLike | None  # a folder for work in progress
    checkpoint_every: float | None  # seconds; 60 by default
    resume: bool  # go on from what that folder holds


def model_of(scenario: Scenario, settings: Mapping[str, Any]) -> Model:
    model = load(scenario)
    for name in settings.keys() & model.parameters.keys() - Settings.__annotations__.keys():
        raise InputError(name, f"is a parameter of the model. Pass it as parameters={{{name!r}: ...}}.")
    return model.changed(**{name: value for name, value in settings.items() if name not in HOW})


@contextlib.contextmanager
def _cluster(client: Any) -> Iterator[Executor | None]:
    if client is None:
        yield None
    elif hasattr(client, "get_executor"):
        yield client.get_executor(pure=False)
    elif not isinstance(client, str):
        raise InputError("client", f"is {shown(client)}. Give a Dask client, or the address of its scheduler.")
    else:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("scheduler", 'needs Dask. Install it: pip install "dask[distributed]".') from None
        try:
            own = Client(client, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise RunError(f"No Dask scheduler answers at {shown(client)} ({error}). Check the address.") from None
        with own:
            yield own.get_executor(pure=False)


@contextlib.contextmanager
def executing(kind: str, model: Model, options: Mapping[str, Any], settings: Mapping[str, Any]) -> Iterator[Execution]:
    """The kind of study, its model and its options are what a checkpoint has to match."""
    store = settings.get("checkpoint")
    if store is None and settings.get("resume"):
        raise InputError("resume", "needs the folder of the checkpoints. Pass it as checkpoint.")
    if store is not None and not isinstance(store, Checkpoints):
        about = {"kind": kind, "scenario": model.to_toml(), "options": json.dumps(as_json(options))}
        store = Checkpoints(store, about, settings.get("checkpoint_every"))
        store.begin(bool(settings.get("resume")))
    with _cluster(settings.get("client")) as cluster:
        yield Execution(settings.get("threads"), settings.get("progress"), store, cluster)
