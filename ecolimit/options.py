"""The options that commands share, and the reading of their text."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from ibm.model.errors import InputError, shown

Scenario = Annotated[str, typer.Argument(help="A built-in name, a TOML file, or a stored result.", show_default=False)]
Stored = Annotated[Path, typer.Argument(help="A run.nc, or the folder that holds it.", show_default=False)]
Set = Annotated[list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter. Repeatable.")]
Time = Annotated[float | None, typer.Option(help="How long to run.")]
Size = Annotated[float | None, typer.Option(help="Multiplies the number of individuals.")]
Rescale = Annotated[int | None, typer.Option(help="Generations per unit of time.")]
Replicates = Annotated[int | None, typer.Option(help="The number of independent runs.")]
Seed = Annotated[int | None, typer.Option(help="The same seed gives the same numbers.")]
RecordEvery = Annotated[float | None, typer.Option(help="The time between records.")]
MaxIndividuals = Annotated[float | None, typer.Option(help="Stop a run that grows past this (default 5e7).")]
Threads = Annotated[int | None, typer.Option(help="Default: all cores. No result depends on it.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Default: a new folder under results/.")]
OutFile = Annotated[str | None, typer.Option("--out", metavar="FILE", help="Default: NAME.toml; - is standard output.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace existing output.")]
Tolerance = Annotated[float, typer.Option(help="The gap that counts as agreement, as a share.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on from the checkpoints of the same command.")]
CheckpointEvery = Annotated[float | None, typer.Option(metavar="SECONDS", help="Between checkpoints. Default: 60.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Interactions = Annotated[
    bool, typer.Option("--interactions", help="Add the table and network of the final interactions.")
]

_SETTINGS = (
    "time",
    "size",
    "rescale",
    "replicates",
    "seed",
    "record_every",
    "max_individuals",
    "threads",
    "resume",
    "checkpoint_every",
)


def number(text: str, field: str) -> float:
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(field, f"{shown(text)} is not a finite number. Write it as 0.5 or 1e-3.")
    return value


def numbers(text: str | None, field: str) -> list[float] | None:
    return None if text is None else [number(part, field) for part in text.replace(",", " ").split()]


def varied(assignments: list[str]) -> dict[str, list[float]]:
    """From NAME=1,2,4, or from NAME=LOW:HIGH:COUNT for even steps."""
    found = {}
    for assignment in assignments:
        name, sign, text = (part.strip() for part in assignment.partition("="))
        field, ends = f"--vary {name[:60]}", text.split(":")
        if not (sign and name and len(ends) in (1, 3)) or name in found:
            raise InputError("--vary", f"is {shown(assignment)}. Write each name once, as a=1,2,4 or a=LOW:HIGH:COUNT.")
        if len(ends) == 1:
            found[name] = numbers(text, field) or []
            continue
        low, high, count = (number(part, field) for part in ends)
        if not (count.is_integer() and 2 <= count <= 100_000):
            raise InputError(field, f"has {count:g} as its COUNT. Give the number of values, from 2 to 100,000.")
        found[name] = [float(f"{low + (high - low) * k / (count - 1):.12g}") for k in range(int(count))]
    return found


def settings(given: dict[str, Any]) -> dict[str, Any]:
    """The keywords of a verb, from a command's arguments."""
    parameters = {}
    for assignment in given["set_"] or ():
        name, sign, value = assignment.partition("=")
        if not sign or not name.strip():
            raise InputError("--set", f"is {shown(assignment)}. Write NAME=VALUE, such as --set a=0.2.")
        parameters[name.strip()] = number(value, f"--set {name.strip()[:60]}")
    return (
        {name: given[name] for name in _SETTINGS if name in given}
        | {"parameters": parameters}
        | ({"client": given["scheduler"]} if "scheduler" in given else {})
    )
