"""A table of numbers, as people and spreadsheets write one. What could mean two things is refused."""

import csv
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .errors import warn
from .picture import SizeCheck

SEPARATORS = (",", ";", "\t", "|", " ")  # the earlier one wins a tie
ROWS_TO_SNIFF = 40


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+|\d+)"
    fraction = r"\.\d*" if decimal == "." else r",\d+"
    return re.compile(rf"[+-]?(?:{whole}(?:{fraction})?|[{decimal}]\d+)(?:[eE][+-]?\d+)?(?: ?%|/[1-9]\d*)?")


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}  # by decimal mark
NO_VALUE = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|null|none|#\S+", re.IGNORECASE)
COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//)")  # but not a spreadsheet's #DIV/0!


class Row(NamedTuple):
    line: int
    cells: list[str]


def parse_table(lines: Sequence[str], check_size: SizeCheck, path: str = "the table") -> np.ndarray:
    """The numbers in `lines`, without titles, notes, labels and empty rows.

    Commas, semicolons, tabs, bars or spaces separate them. They may have decimal commas or thousands
    separators, and may be percentages or fractions.
    """
    numbered = [(number, _plain(line)) for number, line in enumerate(lines, 1) if not COMMENT.match(line)]
    numbered = [(number, line) for number, line in numbered if line.strip()]
    _check_brackets([(number, lines[number - 1]) for number, _ in numbered])
    if len(numbered) == 1 and "[" in (line := lines[numbered[0][0] - 1]):
        pieces = re.split(r";|\]\s*+,\s*+\[", line)  # a matrix on one line, as MATLAB and Python write it
        if len(pieces) > 1 and re.search(r"\d[ ,]", line[: -len(pieces[-1]) or None]):
            numbered = [(numbered[0][0], _plain(row)) for row in pieces]
    sample = [line for _, line in numbered[:ROWS_TO_SNIFF] + numbered[-ROWS_TO_SNIFF:]]
    separator = max(SEPARATORS, key=lambda separator: _fit(sample, separator))
    widths = [len(_split(line, separator)) for line in sample if _is_value(line)]
    check_size((max(len(numbered), 1), max(min(widths, default=1), 1)))  # before the slow part
    rows = [Row(number, cells) for number, line in numbered if (cells := _split(line, separator))]
    rows = _without_remarks(_body(_without_labels(_without_margin(rows))))
    check_size((len(rows), len(rows[0].cells)))
    _check_cells(rows)
    texts = dict(numbered)
    ends = (re.search(rf"[{separator}] *(?:\"\")? *$", texts[row.line][-40:]) for row in rows)
    if separator != " " and all(ends):
        warn(path, "the kernel's last column is empty, and is left out; if it belongs there, write 0 in it")
    if separator == ",":
        _check_commas_separate(rows)
    decimal = _decimal_mark(rows, separator)
    return _without_numbered_header(np.array([[_value(cell, decimal) for cell in row.cells] for row in rows]))


def _check_brackets(lines: list[tuple[int, str]]) -> None:
    """A matrix that is never closed has been cut short."""
    opened = [(number, line.count("[") - line.count("]")) for number, line in lines]
    starts = [number for number, line in lines if re.search(r"\[\s*+(?:[-+.\d\[]|$)", line)]
    if starts and sum(count for number, count in opened if number >= starts[0]) > 0:
        raise ValueError(f"line {starts[0]}: the [ is never closed, so the table may be cut short; add the ]")


def _plain(line: str) -> str:
    line = unicodedata.normalize("NFKC", line).replace("\N{MINUS SIGN}", "-")
    line = line.replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
    return re.sub(r"[\[\]]", " ", line)


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split()).removesuffix(";")
    # The csv module refuses the very long cell that a wrong separator makes of a line.
    reader = csv.reader([line], delimiter=separator, skipinitialspace=True)
    cells = next(reader) if '"' in line else line.split(separator)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in NUMBER.values())


def _fit(lines: list[str], separator: str) -> tuple[int, bool, int]:
    """How well a separator explains the lines: the digits that it leaves in numbers, then their count."""
    numbers = [cell for line in lines for cell in _split(line, separator) if _is_number(cell)]
    digits = sum(character.isdigit() for cell in numbers for character in cell)
    # Between tabs, a space sets off thousands.
    return digits, separator == "\t" and any("\t" in line.strip() for line in lines), len(numbers)


def _without_remarks(rows: list[Row]) -> list[Row]:
    """Drop the columns of words to the right of the numbers."""
    width = max(i + 1 for row in rows for i, cell in enumerate(row.cells) if _is_value(cell))
    return [Row(row.line, row.cells[:width]) for row in rows] if len(rows) > 1 else rows


def _is_value(cell: str) -> bool:
    return bool(NO_VALUE.fullmatch(cell)) or any(character.isdigit() for character in cell)


def _without_margin(rows: list[Row]) -> list[Row]:
    """Drop the empty columns to the left of a table that does not start in a sheet's first column."""
    margins = [next(i for i, cell in enumerate(row.cells) if cell) for row in rows]
    filled = [n for n, row in zip(margins, rows, strict=True) if all(map(_is_number, row.cells[n:]))]
    common = min(filled, default=0) if len(filled) > 1 else 0
    return [Row(row.line, row.cells[min(common, n) :]) for n, row in zip(margins, rows, strict=True)]


def _without_labels(rows: list[Row]) -> list[Row]:
    """Drop a first column of row names or row numbers, as pandas, R and ImageJ write it."""
    width = max((len(row.cells) for row in rows if _is_number(row.cells[-1])), default=0)
    full = [row for row in rows if len(row.cells) == width]
    if width < 2 or len(full) < 2:
        return rows
    header, labels = full[0], [row.cells[0] for row in full[1:]]
    counts = any(labels == [str(i) for i in range(first, first + len(labels))] for first in (0, 1))
    named = not any(_is_number(label) or NO_VALUE.fullmatch(label) or not label for label in labels)
    is_header = not any(map(_is_number, header.cells)) or header.cells[1:] == list(map(str, range(width - 1)))
    if is_header and not header.cells[0] and (counts or named):
        return [Row(row.line, row.cells[1:]) for row in full[1:]]
    if named and not _is_number(header.cells[0]):
        return [Row(row.line, row.cells[1:]) for row in full]
    return rows


def _body(rows: list[Row]) -> list[Row]:
    """Drop the titles above the table and the notes below it, but never a row of it with a faulty cell."""
    numeric = [row for row in rows if any(map(_is_number, row.cells))]
    if not numeric:
        raise ValueError("the file holds no table of numbers")
    width = len(max(numeric, key=lambda row: sum(map(_is_number, row.cells))).cells)

    def belongs(row: Row) -> bool:
        if _is_number(row.cells[0]) or all(NO_VALUE.fullmatch(cell) for cell in row.cells):
            return True
        is_indented = not row.cells[0] and all(_is_number(cell) for cell in row.cells if cell)
        return is_indented or (len(row.cells) == width and any(map(_is_number, row.cells)))

    inside = [i for i, row in enumerate(rows) if belongs(row)]
    return rows[inside[0] : inside[-1] + 1]


def _check_cells(rows: list[Row]) -> None:
    width = len((widest := max(rows, key=lambda row: len(row.cells))).cells)
    for row in rows:
        for column, cell in enumerate(row.cells, 1):
            if not _is_number(cell):
                fault = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty; write 0"
                raise ValueError(f"line {row.line}, column {column}: {fault}")
    for row in rows:
        if (count := len(row.cells)) != width:
            raise ValueError(f"line {row.line} has {count} values, but line {widest.line} has {width}")


def _check_commas_separate(rows: list[Row]) -> None:
    """Refuse `0,25,0,5,0,25`, which is six whole numbers or three decimals."""
    cells = [cell for row in rows for cell in row.cells]
    if len(rows[0].cells) % 2 or not all(cell.isdigit() for cell in cells):
        return
    if set(cells[::2]) == {"0"} and any(len(cell) > 1 for cell in cells[1::2]):
        raise ValueError(
            f"line {rows[0].line}: the commas in {','.join(rows[0].cells)[:40]!r} are ambiguous, as they may "
            "be decimal marks or separators; use decimal points, or semicolons between the numbers"
        )


def _decimal_mark(rows: list[Row], separator: str) -> str:
    """The one mark that fits every cell. Only cells like 1,234 and 1.234 fit both with different values."""
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    misfits = {
        mark: next(((line, cell) for line, cell in cells if not pattern.fullmatch(cell)), None)
        for mark, pattern in NUMBER.items()
    }
    if misfits["."] and misfits[","]:
        (a, comma), (b, point) = misfits["."], misfits[","]
        raise ValueError(f"decimal commas ({comma!r}, line {a}) are mixed with points ({point!r}, line {b})")
    if misfits["."] or misfits[","]:
        return "," if misfits["."] else "."
    marked = [(line, cell) for line, cell in cells if "," in cell or "." in cell]
    marks = {"," if "," in cell else "." for _, cell in marked}
    if not marked or (marks == {"."} and separator in ", "):
        return "."
    if len(marks) == 1 and len(marked) == sum(_value(cell, ".") != 0 for _, cell in cells):
        return marks.pop()  # both readings give the same kernel, once it is scaled
    line, cell = marked[0]
    raise ValueError(
        f"line {line}: {cell!r} is ambiguous, as its mark may set off decimals or thousands; "
        "save the numbers without thousands separators, or with another number of decimals"
    )


def _value(cell: str, decimal: str) -> float:
    number, _, denominator = cell.replace("%", "/100").partition("/")
    digits = re.sub(r"[, ']" if decimal == "." else r"[. ']", "", number).replace(",", ".")
    return float(digits) / int(denominator or 1)


def _without_numbered_header(table: np.ndarray) -> np.ndarray:
    """Drop the row 0, 1, 2, ... that pandas puts above unnamed columns, where it cannot be weights."""
    rows, columns = table.shape
    counts = rows > 1 and columns > 2 and np.array_equal(table[0], np.arange(columns))
    return table[1:] if counts and (rows == columns + 1 or np.abs(table[1:]).max() < 1) else table
