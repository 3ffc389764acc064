"""Work in progress, as NumPy archives that hold no code and say which study they belong to."""

import itertools
import json
import numbers
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import ecolimit
from ecolimit.files.text import PathLike, check_free, warn, write_whole
from ibm import source_digest
from ibm.engines.execution import Arrays
from ibm.model.errors import InputError, RunError, shown

FORMAT_VERSION = 1
EVERY = 60.0  # seconds
_SUFFIX, _ABOUT = ".checkpoint.npz", "about"
_ANEW = "Delete it to do that part again, or start anew without --resume and with --overwrite."


def saved_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob(f"*{_SUFFIX}") if not path.name.startswith("."))


def clear(folder: Path) -> None:
    """Remove the checkpoints, drafts included, and the folder if nothing else is in it."""
    for path in folder.glob(f"*{_SUFFIX}"):
        path.unlink(missing_ok=True)
    if folder.is_dir() and not os.listdir(folder):
        folder.rmdir()


def _difference(then: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    if then.get("format_version") != FORMAT_VERSION:
        return f"has format {then.get('format_version')}, not {FORMAT_VERSION}"
    if then.get("kind") != now["kind"]:
        return f"is from {then.get('kind')}, not from {now['kind']}"
    for old, new in itertools.zip_longest(str(then.get("scenario")).splitlines(), now["scenario"].splitlines()):
        if old != new:
            return f"is of a different model: it has {shown(old)} where this one has {shown(new)}"
    return (
        None
        if then.get("options") == now["options"]
        else f"was made with other options, {shown(then.get('options'), 200)}"
    )


class Checkpoints:
    """The archives of one study. Those of engines need the code that wrote them; a sweep's finished points do not."""

    def __init__(self, folder: PathLike, about: Mapping[str, Any], every: float | None, prefix: str = "") -> None:
        if every is not None and not (isinstance(every, numbers.Real) and every > 0):
            raise InputError("checkpoint_every", f"is {shown(every)}. Give a number of seconds above 0.")
        self.folder, self.every, self.prefix, self.count = Path(folder), every or EVERY, prefix, 0
        self.about = {
            **about,
            "format_version": FORMAT_VERSION,
            "ecolimit": ecolimit.__version__,
            "code": source_digest(),
        }

    def begin(self, resume: bool) -> None:
        """Refuse, before any work, what would be refused or lost later."""
        check_free([self._path("first")], True)
        for path in saved_in(self.folder):
            if not resume:
                raise InputError("checkpoint", f"{self.folder} holds earlier work. Resume it, or choose another place.")
            self._read(path, whole=False)

    def within(self, prefix: str) -> "Checkpoints":
        return Checkpoints(self.folder, self.about, self.every, prefix)

    def next_name(self) -> str:
        self.count += 1
        return f"{self.prefix}ensemble-{self.count}"

    def _path(self, name: str) -> Path:
        return self.folder / (name + _SUFFIX)

    def _read(self, path: Path, whole: bool) -> Arrays:
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                if archive.zip.testzip() or str(len(archive.files)) != archive.zip.comment.decode():
                    raise ValueError("its checksums do not match")
                about = dict(json.loads(str(archive[_ABOUT])))
                arrays = {name: archive[name] for name in archive.files if whole and name != _ABOUT}
        except MemoryError:
            raise
        except Exception as error:  # a damaged file fails in many ways
            raise InputError("checkpoint", f"{path} is damaged ({str(error)[:80]}). {_ANEW}") from None
        if problem := _difference(about, self.about):
            raise InputError("checkpoint", f"{path} {problem}. Repeat the first command, or choose another place.")
        if "ensemble-" in path.name and about.get("code") != self.about["code"]:
            raise InputError("checkpoint", f"{path} needs the ecolimit {about.get('ecolimit')} that wrote it. {_ANEW}")
        return arrays

    def load(self, name: str) -> Arrays | None:
        return self._read(self._path(name), whole=True) if self._path(name).exists() else None

    def save(self, name: str, arrays: Arrays) -> None:
        """If there is no room, the run goes on and the last archive stays as it is."""

        def write(path: Path) -> None:
            with path.open("wb") as file:
                np.savez(file, allow_pickle=False, **{_ABOUT: np.array(json.dumps(self.about)), **arrays})
            with zipfile.ZipFile(path, "a") as archive:
                archive.comment = str(len(arrays) + 1).encode()

        try:
            write_whole({self._path(name): write})
        except RunError as error:
            warn(f"{error} Earlier checkpoints are kept.")

    def drop_ensembles(self) -> None:
        for number in range(1, self.count + 1):
            self._path(f"{self.prefix}ensemble-{number}").unlink(missing_ok=True)
