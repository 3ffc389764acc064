"""Scenario files: the built-in ones, the user's, and those recorded in results."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ecolimit.files.text import PathLike, decode, read_bytes, warn
from ibm.model.errors import InputError, shown, suggestion

if TYPE_CHECKING:
    from ibm.model.schema import Model

FOLDER = Path(__file__).parent.parent / "scenarios"
STORED = (".nc", ".json")
MAX_NESTING = 20
_TABLE_KEYS = {"table", "column", "where"}
# Strings and comments. One that is left open matches too, or the search would take quadratic time.
_TEXT = r'"""[\s\S]*?(?:"""|\Z)|"(?:\\.|[^"\\\n])*+"?|' + r"'''[\s\S]*?(?:'''|\Z)|'[^'\n]*'?|#.*"
_NOT_BRACKETS = re.compile(_TEXT + r'|[^][{}"\'#]+')
_TEXT_OR_WORD = re.compile(_TEXT + r"|(?P<word>[\w-]+)(?P<assigned>[ \t]*=)?")


def built_in() -> dict[str, Path]:
    return {path.stem: path for path in sorted(FOLDER.glob("*.toml"))}


def is_stored(scenario: PathLike) -> bool:
    """Whether it names a result, or the folder of one."""
    if os.path.isdir(scenario):
        return str(scenario).strip().lower().replace("_", "-") not in built_in()
    return Path(scenario).suffix.lower() in STORED


def source_text(scenario: PathLike) -> tuple[str, Path]:
    """The TOML text of a scenario, and the folder from which its tables are found."""
    path, known = Path(scenario), built_in()
    if not os.path.isfile(path) and (name := str(scenario).strip().lower().replace("_", "-")) in known:
        path = known[name]
    elif not os.path.exists(path):
        hint = "Check the path." if path.suffix or len(path.parts) > 1 else suggestion(str(scenario), known)
        raise InputError("scenario", f"{shown(str(scenario), 200)} is neither a file nor a built-in scenario. {hint}")
    if is_stored(path):
        from ecolimit.result import recorded

        return recorded(path)["scenario"], path.parent
    return decode(read_bytes(path, "scenario"), str(path), "scenario"), path.parent


def _quoted_key(found: re.Match[str]) -> str:
    """TOML wants quotes around a key such as σ, which nobody expects."""
    return f'"{found["word"]}" =' if found["assigned"] and not found["word"].isascii() else found[0]


def parse_toml(text: str) -> dict[str, Any]:
    depth = 0
    for bracket in _NOT_BRACKETS.sub("", text):
        depth += (bracket in "[{") - (bracket in "]}")
        if depth > MAX_NESTING:
            raise InputError("scenario", f"nests brackets more than {MAX_NESTING} deep. Close the extra ones.")
    if re.search(rf"(?m)^[ \t\[]*+(?:[\w\"' -]++\.){{{MAX_NESTING}}}[^\n]*[]=]", text) and text.count(".") > 1000:
        raise InputError("scenario", f"has a key of more than {MAX_NESTING} parts. Shorten it.")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        if "\xa0" in text:  # no-break spaces come with text that is copied from a page
            return parse_toml(text.replace("\xa0", " "))
        if (quoted := _TEXT_OR_WORD.sub(_quoted_key, text)) != text:
            return parse_toml(quoted)
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        remedy = 'Put text and formulas in straight quotes ("r - z"), and write numbers as 0.5.'
        raise InputError(
            "scenario", f"is not valid TOML: {str(error)[:200]}{f', in {shown(line)}' * bool(line)}. {remedy}"
        ) from None


def _table_path(given: Mapping[str, Any], field: str, folder: Path) -> Path:
    if not isinstance(given.get("table"), str):
        raise InputError(f"{field}.table", 'is needed as text, such as table = "plants.csv".')
    return folder / str(given["table"]).replace("\\", "/")


def _measurements(given: Mapping[str, Any], field: str, folder: Path, complete: bool) -> list[float]:
    from ecolimit.files.tables import key, read_table

    where = given.get("where", {})
    if not isinstance(given.get("column"), str):
        raise InputError(f"{field}.column", 'is needed as text, such as column = "height".')
    if not isinstance(where, dict):
        raise InputError(f"{field}.where", 'needs columns and their values, such as { species = "Adelie" }.')
    table = read_table(_table_path(given, field, folder), f"{field}.table", [given["column"], *where])
    for name, value in where.items():
        cells, wanted = table.texts(table.column(name)), value if isinstance(value, list) else [value]
        for each in wanted:
            if key(each) not in set(map(key, cells)):
                hint = suggestion(str(each), dict.fromkeys(cells))
                raise InputError(f"{field}.where", f"no row of {table.name} has {name} = {shown(each)}. {hint}")
        keys = set(map(key, wanted))
        table = table.only(key(cell) in keys for cell in cells)
    values = table.numbers(table.column(given["column"])).tolist()
    known = [value for value in values if value == value]
    if not known or (complete and len(known) < len(values)):
        raise table.error(f"lacks values of {shown(given['column'])}. Fill them in, or remove those rows.")
    if len(known) < len(values):
        warn(f"{field}: {len(values) - len(known)} of {len(values)} rows lack {given['column']}, and are left out.")
    return known


def _with_values(part: Any, field: str, folder: Path, complete: bool, depth: int = 0) -> Any:
    """Put the measurements themselves in place of every reference to a table, so that a model stands alone."""
    if depth > MAX_NESTING:
        raise InputError(field[:60], f"is nested more than {MAX_NESTING} deep. Simplify it.")
    if isinstance(part, list):
        names = (item.get("name", k) if isinstance(item, dict) else k for k, item in enumerate(part, 1))
        return [
            _with_values(item, f"{field}[{k}]", folder, complete, depth + 1)
            for k, item in zip(names, part, strict=True)
        ]
    if not isinstance(part, dict) or field.lower() == "parameters":
        return part
    lowered = {name.lower(): value for name, value in part.items()}
    if field and field.lower() != "space.rasters" and lowered.keys() & _TABLE_KEYS:
        if "values" in lowered:
            raise InputError(field, "has both values and a table. Keep one.")
        rest = {name: value for name, value in part.items() if name.lower() not in _TABLE_KEYS}
        if field.lower().startswith("space.rasters."):
            from ecolimit.files.rasters import read_raster

            return rest | read_raster(_table_path(lowered, field, folder), lowered, f"{field}.table")
        return rest | {"values": _measurements(lowered, field, folder, complete)}
    complete = (
        complete or lowered.get("correlation") == "rows"
    )  # dropping a value would shift a column against the rest
    return {k: _with_values(item, f"{field}.{k}".lstrip("."), folder, complete, depth + 1) for k, item in part.items()}


def load(scenario: "PathLike | Model", /, **parameters: float) -> "Model":
    """The model of a built-in scenario, a TOML file or a stored result, with any parameters changed."""
    from ibm.model.schema import Model

    if not isinstance(scenario, Model):
        if not isinstance(scenario, str | os.PathLike):
            raise InputError("scenario", f"needs a name, a path or a Model, not {shown(scenario)}.")
        text, folder = source_text(scenario)
        scenario = Model(**_with_values(parse_toml(text), "", folder, False))
    return scenario.changed(parameters) if parameters else scenario
