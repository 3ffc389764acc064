"""Reading a user's file whatever saved it, and writing files whole or not at all."""

import codecs
import os
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

from ibm.model.errors import InputError, InputWarning, RunError

PathLike = str | os.PathLike[str]
MAX_BYTES = 100 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)


def read_bytes(path: PathLike, field: str) -> bytes:
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(field, f"cannot read {str(path)[:200]}: {reason}. Check the path.") from None
    if len(content) > MAX_BYTES:
        raise InputError(field, f"{path} is larger than {MAX_BYTES // 2**20} MB. Keep only what is needed in it.")
    return content


def _is_mostly_utf8(content: bytes) -> bool:
    text = content.decode(errors="replace")
    return len(text) - len(text.encode("ascii", "ignore")) > 2 * text.count("\ufffd")


def decode(content: bytes, name: str, field: str) -> str:
    """Text with plain line ends, from UTF-8, UTF-16, UTF-32 or, with a warning, Windows-1252."""
    encoding, head = next((e for mark, e in _MARKS if content.startswith(mark)), "utf-8"), content[:400]
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeError as error:
        if encoding == "utf-8" and _is_mostly_utf8(content):
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(field, f"{name} is UTF-8 except on line {line}. Retype the odd letter there.") from None
        text = content.decode("cp1252", "replace") if encoding == "utf-8" else "\0"
        if "\0" not in text:
            warn(f"{name} is not UTF-8, so it is read as Windows-1252. If names look wrong, save it as UTF-8.")
    if "\0" in text:
        raise InputError(field, f"{name} is not text, or is damaged. Save it as UTF-8 text (a table also as xlsx).")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def check_free(paths: Iterable[Path], overwrite: bool) -> None:
    """Refuse, before any work is done, to write where that would fail or would lose something."""
    for path in paths:
        if os.path.isdir(path):
            raise InputError("out", f"{path} is a folder. Choose another name.")
        if os.path.lexists(path) and not overwrite:
            raise InputError("out", f"{path} exists. Choose another place, or pass --overwrite (overwrite=True).")
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        if not (os.path.isdir(folder) and os.access(folder, os.W_OK | os.X_OK)):
            raise InputError("out", f"{folder} is not a folder that can be written to. Choose another place.")
        if any(len(os.fsencode(part)) > 200 for part in path.parts):
            raise InputError("out", "holds a name longer than 200 characters. Shorten it.")


def write_whole(writers: dict[Path, Callable[[Path], object]]) -> None:
    """Write every file beside its place, and only then put them all there."""
    drafts = {path: path.with_name(f".{os.getpid()}.{path.name}") for path in writers}
    try:
        for path, write in writers.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            write(drafts[path])
            with open(drafts[path], "rb+") as draft_file:
                os.fsync(draft_file.fileno())  # or a crash could leave an empty file in the old one's place
        for path, draft in drafts.items():
            draft.replace(path)
    except OSError as error:
        raise RunError(
            f"Cannot write {path}: {error.strerror or error}. Free some space, or write elsewhere."
        ) from None
    finally:
        for draft in filter(os.path.lexists, drafts.values()):
            draft.unlink()


def text_writer(text: str) -> Callable[[Path], object]:
    return lambda path: path.write_text(text, encoding="utf-8")
