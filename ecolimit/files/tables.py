"""The one reader of users' tables: CSV, TSV and xlsx, as people and programs save them.

The caller says which headings it expects. The separator, the sheet and the header row are those that show most of them.
"""

import csv
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecolimit.files.numerals import decimal_marks, read_number
from ecolimit.files.text import MAX_BYTES, decode, read_bytes, warn
from ibm.model.errors import InputError, shown, suggestion
from ibm.model.formula import Array

HEADER_WITHIN = 100  # rows
_WORD = re.compile(r"[\d\s.,+-]*[^\d\s.,+-]")
MAX_CELLS = 20_000_000
FORMULA_STARTS = ("=", "+", "-", "@")  # a spreadsheet runs such a cell, unless an apostrophe comes first
_TOTALS = ("total", "totals", "grand total", "sum")

Row = tuple[int, list[Any]]  # its line, and its cells: text, or numbers that need no reading


def key(name: object) -> str:
    """What is left of a name to compare, without case, spacing, or the apostrophe that keeps a cell text."""
    text = f"{name:.15g}" if isinstance(name, float) else str(name)
    text = " ".join(unicodedata.normalize("NFKC", text).replace("\u200b", "").replace("_", " ").split()).casefold()
    return text[1:] if text[:1] == "'" and text[1:2] in FORMULA_STARTS else text


@dataclass(frozen=True)
class Table:
    name: str
    field: str
    header: list[str]
    rows: list[Row]
    marks: set[str]

    def error(self, problem: str) -> InputError:
        return InputError(self.field, f"{self.name} {problem}")

    def find(self, *names: str) -> int | None:
        """The column with the first of these headings that there is."""
        for name in names:
            found = [k for k, heading in enumerate(self.header) if key(heading) == key(name)]
            exact = [k for k in found if self.header[k] == name]
            if len(found) > 1 and len(exact) != 1:
                raise self.error(f"has {len(found)} columns called {shown(name)}. Keep one.")
            if found:
                return (exact or found)[0]
        return None

    def column(self, *names: str) -> int:
        if (found := self.find(*names)) is None:
            hint = suggestion(names[0], [heading[:40] for heading in self.header if heading])
            raise self.error(f"has no column {shown(names[0])}. {hint} The table needs a header row that names it.")
        return found

    def texts(self, column: int) -> list[str]:
        return [key(cell) if isinstance(cell := cells[column], float) else cell for _, cells in self.rows]

    def numbers(self, column: int) -> Array:
        """NaN where a value is missing."""
        values = np.empty(len(self.rows))
        for k, (line, cells) in enumerate(self.rows):
            try:
                cell = cells[column]
                values[k] = (
                    cell if isinstance(cell, float) and abs(cell) < 1e300 else read_number(str(cell), self.marks)
                )
            except ValueError as problem:
                place = f"line {line}, column {shown(self.header[column])}"
                raise self.error(f"{place}: {shown(cells[column])} {problem}.") from None
        return values

    def only(self, kept: Iterable[bool | np.bool_]) -> "Table":
        return Table(self.name, self.field, self.header, list(itertools.compress(self.rows, kept)), self.marks)


def _cell(value: Any) -> Any:
    if isinstance(value, int | float | np.number) and not isinstance(value, bool):
        return float(value)  # type: ignore[arg-type]
    return "" if value is None else str(value).strip()


def _rows(text: str, separator: str, name: str, field: str) -> list[Row]:
    if text.count(separator) + text.count("\n") > MAX_CELLS:
        raise InputError(field, f"{name} has more than {MAX_CELLS:,} cells. Keep only what is needed in it.")
    try:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        return [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except (csv.Error, ValueError) as error:
        raise InputError(field, f"{name} is not a table ({error}). Look for a quote that is never closed.") from None


def _sheets(content: bytes, name: str, field: str) -> dict[str, list[Row]]:
    import openpyxl

    sheets: dict[str, list[Row]] = {}
    try:
        size, cells = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(content)).infolist()), 0
        if size <= MAX_BYTES:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles
                for sheet in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets:
                    sheet.reset_dimensions()
                    rows = sheets[sheet.title] = []
                    for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
                        if (cells := cells + 10 + len(row)) > MAX_CELLS:
                            break
                        rows.append((line, [_cell(value) for value in row]))
    except Exception:  # a damaged workbook fails in many ways
        raise InputError(field, f"{name} is not a workbook that can be read. Save it again as xlsx or CSV.") from None
    if size > MAX_BYTES or cells > MAX_CELLS or not sheets:
        raise InputError(field, f"{name} is empty or unpacks to over {MAX_BYTES // 2**20} MB. Save the table as CSV.")
    return sheets


def _header_of(rows: Iterable[Row], expected: set[str]) -> tuple[int, int, int]:
    """The most headings that a row shows; its cells that are not numbers; and minus its place."""
    scores = [(0, 0, 0)]
    for place, (_, cells) in enumerate(itertools.islice(rows, HEADER_WITHIN)):
        shown_here, filled = len(expected & set(map(key, cells))), sum(bool(_WORD.match(str(cell))) for cell in cells)
        scores.append((shown_here, filled, -place))
    return max(scores, key=lambda score: (score[0], min(score[1], 2) if score[0] else score[1], score[2]))


def _from_text(text: str, expected: set[str], name: str, field: str) -> tuple[list[Row], str]:
    if declared := re.match(r'"?sep=(.)"?\n', text):
        text = text[declared.end() - 1 :]
    options = [declared[1]] if declared else list("\t;|, ")
    head = "\n".join(text.split("\n", HEADER_WITHIN)[:HEADER_WITHIN])
    scores = {each: _header_of(_rows(head, each, name, field), expected)[:2] for each in options}
    separator = max(options, key=lambda each: (scores[each][0], scores[each][1] * (each != " ")))
    return _rows(text, separator, name, field), separator


def _best_sheet(sheets: dict[str, list[Row]], expected: set[str], name: str, field: str) -> list[Row]:
    scores = {title: _header_of(rows, expected)[0] for title, rows in sheets.items()}
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and scores[best[0]]:
        raise InputError(
            field, f"{name} has such a table on the sheets {shown(best[0])} and {shown(best[1])}. Keep one."
        )
    return sheets[best[0]]


def _trimmed(cells: list[Any]) -> list[Any]:
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell != ""), default=0)]


def _body(
    header: list[Any], rows: list[Row], separator: str | None, name: str, field: str
) -> tuple[list[Any], list[Row]]:
    """Rows as wide as the header, without empty ones, comments, repeated headers and closing notes."""
    named = _trimmed(header)
    rows = [(line, cells) for line, cells in rows if _trimmed(cells) not in ([], named)]
    rows = [
        (line, cells) for line, cells in rows if not (str(cells[0])[:1] == "#" and len(_trimmed(cells)) < len(named))
    ]
    while len(named) > 2 and rows and len(_trimmed(rows[-1][1])) == 1:
        warn(f"{name} line {rows.pop()[0]} has a single cell, and is taken for a note.")
    if separator and rows and all(len(cells) == len(header) + 1 for _, cells in rows) and any(c[-1] for _, c in rows):
        first = [cells[0] for _, cells in rows]
        numbered = first == [str(k + 1) for k in range(len(rows))]
        if separator != "," or numbered or set(map(key, first)) == set(map(key, named)):
            header = named = ["", *named]  # R leaves its column of row names without a heading
    for line, cells in rows:
        if separator and (len(cells) < len(named) or len(_trimmed(cells)) > len(header)):
            raise InputError(
                field,
                f"{name} line {line} has {len(cells)} cells under {len(named)} headings. Look for a missing cell, or "
                "for a decimal comma or a separator outside quotes.",
            )
    width = max([len(named), *(len(_trimmed(cells)) for _, cells in rows)])  # a last column may have no heading
    return (named + [""] * width)[:width], [(line, (cells + [""] * width)[:width]) for line, cells in rows]


def _content(path: Any, field: str) -> str | dict[str, list[Row]]:
    """Text, or the sheets of a workbook."""
    content = read_bytes(path, field)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(field, f"{path} is an old or protected Excel file. Save it as xlsx or CSV.")
    return (
        _sheets(content, str(path), field) if content.startswith(b"PK\x03\x04") else decode(content, str(path), field)
    )


def _marks(rows: list[Row], separator: str | None) -> set[str]:
    marks = decimal_marks(cell for _, cells in rows[:20_000] for cell in cells if isinstance(cell, str))
    plain = not marks and separator != ";" and not any("," in str(cell) for _, cells in rows for cell in cells)
    return {"."} if plain else marks


def read_grid(path: Any, field: str) -> Table:
    """Rows of numbers without headings, under any title rows of a single cell."""
    content, separator, name = _content(path, field), None, str(path)
    if isinstance(content, str):
        last = content.rstrip().rpartition("\n")[2]
        separator = next((each for each in "\t;|" if each in last), " " if re.search(r"\d +[-\d.]", last) else ",")
        rows = _rows(re.sub(r'^"?sep=."?\n', "\n", content), separator, name, field)
    elif len(filled := [own for own in content.values() if any(_trimmed(cells) for _, cells in own)]) == 1:
        rows = filled[0]
    else:
        raise InputError(field, f"{name} has {len(filled)} sheets with values. Keep one.")
    rows = [(line, kept) for line, cells in rows if (kept := _trimmed(cells))]
    rows = list(
        itertools.dropwhile(
            lambda row: len(row[1]) == 1 and _WORD.match(str(row[1][0]).lower().replace("e", "0")), rows
        )
    )
    for line, cells in rows or [(1, [])]:
        if len(cells) != len(rows[-1][1] if rows else [0]) or re.search(r"[^\W\deE]", str(cells[-1])):
            remedy = "Give rows of numbers of one length, or name the column of a table with x and y."
            raise InputError(field, f"{name} is not a grid of numbers, from line {line}. {remedy}")
    if separator == "," and len(rows[0][1]) == 2 and not any("." in cell for _, cells in rows for cell in cells):
        raise InputError(
            field, f"{name} may be two columns, or one with decimal commas. Write 1.0 for 1, and 0.5 for 0,5."
        )
    return Table(name, field, [str(k + 1) for k in range(len(rows[0][1]))], rows, _marks(rows, separator))


def read_table(source: Any, field: str, headings: Iterable[str]) -> Table:
    """From a path, a pandas data frame, or what makes one: columns by name, or a list of rows by name."""
    if isinstance(source, Mapping | list):
        import pandas as pd

        try:
            source = pd.DataFrame(source)
        except (ValueError, TypeError):
            raise InputError(field, "needs columns of one length, a data frame or the path of a table.") from None
    expected, separator = set(map(key, headings)), None
    if hasattr(source, "itertuples"):
        name, named_rows = "the table", source.index.dtype.kind not in "iu" or source.index.name is not None
        frame = source.reset_index() if named_rows else source
        rows = list(enumerate(([*map(_cell, row)] for row in (frame.columns, *frame.itertuples(index=False))), 1))
    else:
        name, content = str(source), _content(source, field)
        if isinstance(content, str):
            rows, separator = _from_text(content, expected, name, field)
        else:
            rows = _best_sheet(content, expected, name, field)
    place = -_header_of(rows, expected)[2]
    header, rows = _body(rows[place][1], rows[place + 1 :], separator, name, field) if rows else ([], [])
    if not rows:
        raise InputError(field, f"{name} has no rows of data. Give a header row, and values under it.")
    if len(rows) > 1 and key(next((cell for cell in rows[-1][1] if cell != ""), "")).rstrip(":") in _TOTALS:
        warn(f"{name} line {rows.pop()[0]} is a total, and is left out.")
    names = [key(cell) if isinstance(cell, float) else cell for cell in header]
    return Table(name, field, names, rows, _marks(rows, separator))
