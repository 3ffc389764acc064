"""What a command does around its verb: choose the folder, show progress, save, and say what happened."""

import contextlib
import glob
import itertools
import json
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from ecolimit.files import checkpoints
from ecolimit.files.text import check_free
from ecolimit.result import KINDS, Result
from ibm.model.errors import EcolimitError, InputError
from ibm.model.resolve import resolve

Progress = Callable[[float], None] | None
CHECKPOINTS = "checkpoints"  # within the folder of the results


def print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


@contextlib.contextmanager
def _progress() -> Iterator[Progress]:
    if not sys.stderr.isatty():
        yield None
        return
    from rich import console, progress

    columns = progress.SpinnerColumn(), *progress.Progress.get_default_columns()
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Preparing (a first run compiles)", total=None)

        def report(share: float) -> None:
            if share > 0:
                bar.update(task, description="Running", total=1, completed=min(share, 0.99))

        yield report


def _new_folder(scenario: str, kind: str) -> Path:
    first = f"results/{Path(scenario).stem[:80]}-{kind}"
    names = itertools.chain([first], (f"{first}-{k}" for k in itertools.count(2)))
    return Path(next(name for name in names if not os.path.lexists(name)))


def _stopped_folder(scenario: str, kind: str) -> Path:
    """The latest that holds checkpoints, of those that a command without --out would have made."""
    first = _new_folder(scenario, kind)
    found = Path("results").glob(glob.escape(f"{Path(scenario).stem[:80]}-{kind}") + f"*/{CHECKPOINTS}")
    return max(
        (path for path in found if checkpoints.saved_in(path)), key=os.path.getmtime, default=first / CHECKPOINTS
    ).parent


@contextlib.contextmanager
def _stoppable(folder: Path) -> Iterator[None]:
    """SIGTERM stops the work as Ctrl-C does, and both end with the shell's status for them."""
    received = [signal.SIGINT]

    def stop(*_: object) -> None:
        received.append(signal.SIGTERM)
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a scheduler may send it again while the work is being saved
        raise KeyboardInterrupt

    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    except KeyboardInterrupt:
        kept = f" The work so far is in {folder}: repeat the command with --resume." * bool(
            checkpoints.saved_in(folder)
        )
        print(f"Stopped.{kept}", file=sys.stderr)
        sys.exit(128 + received[-1])
    finally:
        signal.signal(signal.SIGTERM, before)


def _print_end(result: Result) -> None:
    last = result.isel(time=-1)
    count, rows = last.sizes["replicate"], [["Species", "Abundance", "Mean", "Variance", "Surviving runs"]]
    for name in last.species.values[:12]:
        one = last.sel(species=name)
        alive = one.abundance > 0
        traits = [f"{float(one[k][alive].mean()):.7g}" if alive.any() else "-" for k in ("mean", "variance")]
        rows.append([name, f"{float(one.abundance.mean()):.7g}", *traits, f"{int(alive.sum()):,} of {count:,}"])
    what = json.loads(result.attrs["options"]).get("limit", "individuals")
    print(f"At t = {float(last.time):g} ({what}{f', mean of {count:,} runs' * (count > 1)}):")
    wanted = [0, 1] + [2, 3] * resolve(result.model).inherits + [4] * (count > 1)
    print_table([[row[k] for k in wanted] for row in rows])
    if last.sizes["species"] > 12:
        print(f"and {last.sizes['species'] - 12:,} more species.")


def _print_findings(result: Result) -> None:
    from ecolimit.reports import sections

    first = next(sections(result))
    print(result.findings["answer"], end="\n\n")
    print_table(first.table)
    if first.text:
        print("", *first.text, sep="\n")


def carry_out(
    kinds: Sequence[str],
    scenario: str,
    out: Path | None,
    overwrite: bool,
    work: Callable[[Progress, Path], Sequence[Result]],
    resume: bool = False,
) -> Result:
    """`work` is given a folder for checkpoints, and returns one result of each of `kinds`. The first is returned."""
    folder = out or (_stopped_folder if resume else _new_folder)(scenario, kinds[0])
    unfinished = folder / CHECKPOINTS
    if resume and not checkpoints.saved_in(unfinished):
        if not overwrite and all(os.path.exists(folder / name) for name in KINDS[kinds[0]].files):
            raise InputError("--resume", f"{folder} holds a finished result, so there is nothing to resume.")
        print(f"Note: {folder} holds no checkpoint, so the work starts at the beginning.", file=sys.stderr)
    elif not resume and checkpoints.saved_in(unfinished):
        if not overwrite:
            raise InputError(
                "out", f"{folder} holds unfinished work. Pass --resume to go on, or --overwrite to drop it."
            )
        checkpoints.clear(unfinished)
    check_free((folder / name for kind in kinds for name in KINDS[kind].files), overwrite)
    try:
        with _stoppable(unfinished), _progress() as progress:
            results = work(progress, unfinished)
    except EcolimitError as error:
        if isinstance(error.partial, Result) and (
            "findings" in error.partial.attrs or error.partial.abundance.notnull().any()
        ):
            # What was recorded never replaces a finished result, whatever --overwrite says.
            taken = any(os.path.lexists(folder / name) for name in KINDS[error.partial.attrs["kind"]].files)
            folder = _new_folder(scenario, "stopped") if taken else folder
            error.partial.save(folder)
            error.add_note(f"What was recorded until then is in {folder}.")
        raise
    if not (out or unfinished.exists()):
        folder = _new_folder(scenario, kinds[0])  # another command may have taken the name meanwhile
    with _stoppable(unfinished):
        paths = [path for result in results for path in result.save(folder, overwrite=overwrite)]
    checkpoints.clear(unfinished)
    (_print_findings if "findings" in results[0].attrs else _print_end)(results[0])
    print(f"\nWrote {', '.join(path.name for path in paths)} in {folder}")
    for path in paths:
        if path.suffix == ".html":
            print(f"Report: {path}")
    return results[0]
