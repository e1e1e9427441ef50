"""Read tables as people and spreadsheets save them."""

import csv
import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from feederproof._errors import InputError, suggest
from feederproof._text import read_text

_DELIMITERS = ("\t", ";", ",", "|")
_SPACES = re.compile(r"[\s\u00a0\u202f']")
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+")
_SHOWN = 8


@dataclass(frozen=True)
class TextTable:
    """A header and rows of text, with their lines in the file. Units may have a line too."""

    path: Path
    columns: list[str]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str
    header_line: int
    units_line: int | None = None

    def find(self, name: str) -> str | None:
        """The column of that name, in any letter case."""
        return next((column for column in self.columns if column.lower() == name.lower()), None)

    def texts(self, name: str) -> list[str]:
        """The cells of a column."""
        column = self.find(name)
        if column is None:
            hint = suggest(name, self.columns) or f" It has {', '.join(self.columns[:12])}."
            raise InputError(f"{self.path}: no column {name!r}.{hint}")
        at = self.columns.index(column)
        return [row[at] for row in self.rows]

    def numbers(
        self, name: str, *, minimum: float = -math.inf, empty: float | None = None
    ) -> np.ndarray:
        """A column as numbers. An empty cell is an error unless `empty` gives its value."""
        cells = [_SPACES.sub("", cell).replace("\u2212", "-") for cell in self.texts(name)]
        comma = self._has_decimal_commas(name, cells)
        values, faults = np.full(len(cells), np.nan), []
        for k, cell in enumerate(cells):
            number = cell.removesuffix("%")
            plain = number.replace(".", "").replace(",", ".") if comma else number.replace(",", "")
            if not cell and empty is not None:
                values[k] = empty
            elif not (
                _NUMBER.fullmatch(number) and plain.count(".") < 2 and math.isfinite(float(plain))
            ):
                faults.append(
                    (k, f"{cell[:30]!r} is not a number" if cell else "the cell is empty")
                )
            else:
                values[k] = float(plain) / (100 if cell.endswith("%") else 1)
                if values[k] < minimum:
                    faults.append((k, f"{cell} is below {minimum:g}"))
        if faults:
            lines = [
                f"{self.path}:{self.lines[k]}: column {name}: {text}. Fix it."
                for k, text in faults[:_SHOWN]
            ]
            raise InputError(
                "\n".join(lines + [f"And {len(faults) - _SHOWN} more."] * (len(faults) > _SHOWN))
            )
        return values

    def _has_decimal_commas(self, name: str, cells: list[str]) -> bool:
        """Decide from the column, else from the whole table; never guess what 1,234 means."""
        if not any("," in cell or (self.delimiter == ";" and "." in cell) for cell in cells):
            return False
        for sample in (cells, [cell for row in self.rows for cell in row]):
            marks = {_decimal_mark(cell.removesuffix("%")) for cell in sample} - {""}
            if len(marks) == 1:
                return marks == {","}
            if marks:
                raise InputError(
                    f"{self.path}: column {name}: decimal points and commas are mixed. Use one."
                )
        k = next((k for k, cell in enumerate(cells) if "," in cell), None)
        if k is not None:
            text = f"the comma in {cells[k]} may mark decimals or thousands. Use a decimal point."
            raise InputError(f"{self.path}:{self.lines[k]}: column {name}: {text}")
        return False


def read_table(path: Path) -> TextTable:
    """Find the delimiter and the header; skip title, comment and blank rows."""
    lines = read_text(path).split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE)
    lines = [
        "" if line.lstrip().startswith("#") or (declared and not k) else line
        for k, line in enumerate(lines)
    ]
    delimiter = (
        declared[1] if declared else _delimiter([line for line in lines if line.strip()][:200])
    )
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path}:{reader.line_num}: {error}. Save it again as CSV.") from None
    rows = [(line, row) for line, row in rows if any(row)]
    widths = [max(k for k, cell in enumerate(row) if cell) + 1 for _, row in rows]
    usual = Counter(widths[len(widths) // 2 :]).most_common(1)[0][0] if rows else 0
    start = next((k for k, width in enumerate(widths) if width >= min(usual, 2)), 0)
    while (
        start + 2 < len(rows)
        and widths[start] < widths[start + 1]
        and not any(map(_NUMBER.fullmatch, rows[start + 1][1]))
    ):
        start += 1
    if len(rows) < start + 2:
        raise InputError(f"{path}: it needs a header row and at least one row of data.")
    header, body = rows[start][1][: widths[start]], rows[start + 1 :]
    if all(_NUMBER.fullmatch(cell) and not cell.isdigit() for cell in header):
        raise InputError(
            f"{path}:{rows[start][0]}: the header is missing. Add a row that names the columns."
        )
    if repeated := [
        name for name, count in Counter(filter(None, map(str.lower, header))).items() if count > 1
    ]:
        raise InputError(
            f"{path}:{rows[start][0]}: column {repeated[0]!r} appears twice. Remove one."
        )
    for (line, _), width in zip(body, widths[start + 1 :], strict=True):
        if width > len(header):
            text = "If its numbers have decimal commas, separate the columns with semicolons."
            raise InputError(f"{path}:{line}: {width} cells under {len(header)} headings. {text}")
    kept = [
        k
        for k, name in enumerate(header)
        if name or any(len(row) > k and row[k] for _, row in body)
    ]
    cells = [[row[k] if k < len(row) else "" for k in kept] for _, row in body]
    columns, numbers = [header[k] for k in kept], [line for line, _ in body]
    return TextTable(path, columns, cells, numbers, delimiter, rows[start][0])


def _delimiter(lines: list[str]) -> str:
    """The first mark that splits most lines, the header among them."""
    bare = [re.sub(r'"[^"]*"', "", line) for line in lines]
    worded = [line for line in bare if re.search(r"[^\W\d_eE]", line)] or bare
    for mark in _DELIMITERS:
        if 2 * sum(mark in line for line in bare) > len(bare) and any(
            mark in line for line in worded
        ):
            return mark
    return ";"  # one column, whose numbers may have decimal commas


def _decimal_mark(cell: str) -> str:
    """The decimal mark that a cell shows for certain, or ""."""
    if not _NUMBER.fullmatch(cell):
        return ""
    if "," in cell and "." in cell:
        return "," if cell.rindex(",") > cell.rindex(".") else "."
    for mark, other in (",.", ".,"):
        if cell.count(mark) > 1:
            return other if _GROUPED.fullmatch(cell.replace(mark, ",")) else ""
        if mark in cell and not _GROUPED.fullmatch(cell.replace(mark, ",")):
            return mark
    return ""
