"""What a study returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ibm.engines.execution import Execution
from ibm.model.schema import Run


@dataclass(frozen=True)
class Study:
    data: xr.Dataset
    findings: dict[str, Any]  # `answer` is a sentence


def as_json(value: Any) -> Any:
    """Findings in the types of strict JSON, where a missing or infinite number is None."""
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return as_json(value.tolist())
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def stage(execution: Execution, start: float, end: float) -> Execution:
    """The execution of the part of a study that lies between two shares of the whole."""
    report = execution.progress
    return replace(execution, progress=report and (lambda share: report(start + share * (end - start))))


def independent(runs: list[Run]) -> list[Run]:
    """The runs, each with its own seed, derived from that of the first."""
    seeds = np.random.SeedSequence(runs[0].seed).generate_state(len(runs), np.uint64) >> np.uint64(1)
    return [run.model_copy(update={"seed": int(seed)}) for run, seed in zip(runs, seeds, strict=True)]
