"""Text and CSV files as people save them. Whatever is ambiguous is refused by name."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.errors import InputError
from hdsa_fe.files.storage import PathLike, write_text
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.memory import require_memory

#: The longest text, and about how many times its size it takes to parse it.
TEXT_LIMIT, TEXT_COPIES = 2**31, 12
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
# A spreadsheet's #DIV/0! or #N/A is no comment, nor is a label like #3.
COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A|\d)")
SUMMARIES = {"total", "totals", "sum", "mean", "average"}
UNIT = re.compile(r"[(\[]([^()\[\]]*)[)\]]\s*$")
#: What instruments and their software write in the place of a missing value.
MISSING = re.compile(
    r"-9{2,}([.,](9+|0*))?|\+?9{3,}([.,](9+|0*))?|-3276[78]([.,]0*)?|[+-]?[\d.,]+[eE]\+?0?([2-9]\d|\d{3})"
)
GAP = re.compile(r"|nan|#?n/?a|null", re.IGNORECASE)
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def read_text(path: PathLike, exact: bool = False) -> str:
    """Decode a file, and give it plain line ends and spaces.

    A file in a legacy code page is read as Latin-1, which keeps numbers and ASCII names right.
    If its other text matters too, `exact` refuses it.
    """
    path = Path(path)
    if not path.is_file() or path.stat().st_size > TEXT_LIMIT:
        raise InputError(f"{path}: no such file, or one of more than {TEXT_LIMIT} bytes")
    require_memory(TEXT_COPIES * path.stat().st_size, f"reading {path}", "use a smaller file")
    data = path.read_bytes()
    encoding = next((name for mark, name in MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if exact or encoding != "utf-8":
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path}, line {line}: the text is not {encoding.upper()}; save the file as UTF-8"
            ) from error
        text = data.decode("latin-1")
    if "\0" in text:
        raise InputError(f"{path} is not a text file; export it as text, such as CSV")
    return re.sub(r"\r+\n?", "\n", text).replace("\xa0", " ").lstrip("\ufeff").rstrip("\x1a")


def plain_name(name: str) -> str:
    """Return a key or column name in lower case with underscores."""
    return re.sub(r"[\s\-]+", "_", unicodedata.normalize("NFKC", name).strip().lower())


@dataclass(frozen=True)
class _Split:
    """A file cut at one delimiter: its header with any units, and the numbered rows below it."""

    header: list[str]
    units: list[str]
    rows: list[tuple[int, list[str]]]
    delimiter: str


def _column(cell: str) -> str:
    return plain_name(UNIT.sub("", cell.lstrip("#"))).strip("_")


def header_unit(cell: str) -> str:
    """Return what a header gives in brackets, in lower case and without spaces."""
    found = UNIT.search(cell)
    return "" if found is None else re.sub(r"[\s^*·]", "", found[1].lower())


def _single_spaces(line: str) -> str:
    """Leave one space between cells, and none before a comment's first word or a unit."""
    return " ".join(re.sub(r"\s+(?=[(\[])", "", re.sub(r"^\s*#\s+", "#", line)).split())


def normalized(text: str) -> str:
    """Replace typographic digits, spaces and minus signs by plain ones."""
    return unicodedata.normalize("NFKC", text).replace("\u2212", "-")


def splittings(text: str) -> Iterator[tuple[str, list[tuple[int, list[str]]]]]:
    """Yield each delimiter that a text may have, with the line numbers and the cells of its rows that are not blank."""
    lines = text.split("\n")
    for delimiter in ",;\t| ":
        source = map(_single_spaces, lines) if delimiter == " " else lines
        reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader if any(map(str.strip, row))]
        except csv.Error:
            continue
        yield delimiter, rows


def _split(text: str, columns: Sequence[str], path: PathLike) -> _Split:
    nearest: list[str] = []
    for delimiter, rows in splittings(normalized(text)):
        for index, (_, row) in enumerate(rows[:50]):
            header = [_column(cell) for cell in row]
            if set(columns) <= set(header):
                below = [pair for pair in rows[index + 1 :] if not COMMENT.match(pair[1][0])]
                return _Split(header, list(map(header_unit, row)), below, delimiter)
            nearest = max(nearest, [name for name in columns if name in header], key=len)
    missing = [name for name in columns if name not in nearest]
    raise InputError(f"{path} needs a header row with the columns {', '.join(columns)}; missing: {', '.join(missing)}")


def labelled_rows(path: PathLike, columns: Sequence[str]) -> tuple[dict[str, str], list[dict[str, str]]]:
    """Return the unit of every column of the table that has these, and each row's cells. Not collective."""
    table = _split(read_text(path), columns, path)
    rows = [dict(zip(table.header, row, strict=False)) for _, row in table.rows]
    return dict(zip(table.header, table.units, strict=True)), rows


class Records(NamedTuple):
    """A table as text: each column's unit, and each row's line number and cells under the columns' names."""

    units: dict[str, str]
    rows: list[tuple[int, dict[str, str]]]
    delimiter: str


def read_records(path: PathLike, known: Sequence[str]) -> Records:
    """Read the table whose header has one of some known columns. Not collective."""
    text, tables = read_text(path), []
    for name in known:
        with suppress(InputError):
            tables.append(_split(text, [name], path))
            break
    if not tables:
        raise InputError(f"{path} needs a header row with one of the columns {', '.join(known[:4])}")
    header, rows = tables[0].header, tables[0].rows
    needed = max(index for index, name in enumerate(header) if name) + 1
    if twice := [name for name in header if name and header.count(name) > 1]:
        raise InputError(f"{path} has the column {twice[0]} twice")
    for line, row in rows:
        if any(row[len(header) :]) or len(row) < needed:
            raise InputError(f"{path}, line {line}: {len(row)} values under {len(header)} headers")
    if not rows:
        raise InputError(f"{path} has no rows")
    named = [(line, dict(zip(header, row, strict=False))) for line, row in rows]
    return Records(dict(zip(header, tables[0].units, strict=True)), named, tables[0].delimiter)


def read_table(
    path: PathLike,
    columns: Sequence[str],
    others: str | None = None,
    units: Mapping[str, Mapping[str, float]] | None = None,
    measured: Collection[str] = (),
    gaps: Collection[str] = (),
) -> Array:
    """Return the (rows, columns) numbers under the named headers, in the order of `columns`. Not collective.

    Parameters
    ----------
    path
    columns
    others
        A pattern for column names that must not be there unless they are in `columns`. Any other column is ignored.
    units
        For a column, the units that its header may give in brackets, each with its factor. Others are refused.
    measured
        The columns in which codes such as -9999 stand for a missing value, and are refused.
    gaps
        The columns in which an empty cell, NaN or NA is read as NaN.
    """
    columns = [plain_name(name) for name in columns]
    table = _split(read_text(path), columns, path)
    for name in table.header:
        if (name in columns and table.header.count(name) > 1) or (
            name not in columns and others and re.fullmatch(others, name)
        ):
            raise InputError(f"{path} has the column {name} twice, or one too many; expected {', '.join(columns)}")
    places = [table.header.index(name) for name in columns]
    factors = []
    for name, place in zip(columns, places, strict=True):
        known = {"": 1.0, "-": 1.0, **(units or {}).get(name, {})}
        if (unit := table.units[place]) not in known:
            advice = f"use {' or '.join(list(known)[2:])}" if len(known) > 2 else "convert the column, and remove it"
            raise InputError(f"{path}: the unit {unit!r} of the column {name} is not read; {advice}")
        factors.append(known[unit])
    cells = []
    for line, row in table.rows:
        if any(row[len(table.header) :]) or len(row) <= max(places):
            raise InputError(f"{path}, line {line}: {len(row)} values under {len(table.header)} headers")
        if SUMMARIES & {cell.lower().rstrip(":") for cell in row}:
            raise InputError(f"{path}, line {line}: this looks like a row of totals or means; remove it")
        for name, place in zip(columns, places, strict=True):
            if name in gaps and GAP.fullmatch(row[place]):
                cells.append((line, "nan"))
                continue
            if not NUMBER.fullmatch(row[place]):
                raise InputError(f"{path}, line {line}: {name} is {row[place]!r}, which is not a plain number")
            if name in measured and MISSING.fullmatch(row[place]):
                raise InputError(
                    f"{path}, line {line}: {name} is {row[place]}, a code for a missing value; remove the row"
                )
            cells.append((line, row[place]))
    if not cells:
        raise InputError(f"{path} has no rows of numbers")
    check_decimal_mark(cells, table.delimiter, path)
    values = np.array([float(text.replace(",", ".")) for _, text in cells]).reshape(-1, len(columns))
    if np.isinf(values).any():
        raise InputError(f"{path} holds a number that is too large")
    return values * factors


def check_decimal_mark(cells: list[tuple[int, str]], delimiter: str, path: PathLike) -> None:
    """Refuse numbers whose point or comma may separate thousands."""
    points, commas = ([cell for cell in cells if mark in cell[1]] for mark in ".,")
    if points and commas:
        raise InputError(
            f"{path}, line {commas[0][0]}: {commas[0][1]!r} has a comma, but {points[0][1]!r} a point; "
            "use one decimal mark"
        )
    doubtful = commas or (points if delimiter == ";" else [])
    if doubtful and all(GROUPED.fullmatch(text) for _, text in doubtful):
        line, text = doubtful[0]
        raise InputError(
            f"{path}, line {line}: {text!r} may be a decimal or thousands; add a digit, or drop the separator"
        )


def write_table(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write CSV atomically. Text that a spreadsheet would run as a formula is marked as text. Not collective."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    for row in (header, *rows):
        writer.writerow(
            "'" + cell if isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@")) else cell for cell in row
        )
    write_text(path, buffer.getvalue())


def html_table(rows: Sequence[Sequence[str]]) -> str:
    """Return rows of text as an HTML table."""
    lines = ("<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>" for row in rows)
    return "\n".join(["<table>", *lines, "</table>"])


def format_table(rows: Sequence[Sequence[str]]) -> str:
    """Align rows of text in columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
