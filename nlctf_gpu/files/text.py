"""Decoding and parsing the text that users write: numbers, lists and tables."""

import codecs
import csv
import math
import re
import unicodedata
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..support.wording import size_text
from . import PathLike
from .foreign import refuse_if_foreign
from .guards import readable_file

MAX_TEXT_BYTES = 2**25

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("utf-8", *(f"cp{number}" for number in (874, 932, 936, 949, 950, *range(1250, 1258))))
NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)|#?n/?a|#[a-z/0]+[!?]", re.IGNORECASE)
_NUMBERING = re.compile(r"view|index|frame|proj(ection)?|image|number|no\.?", re.IGNORECASE)
MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
_GROUPED = re.compile(r"[+-]?[0-9]{1,3}([.,'\u2019\u2009 _][0-9]{3})+([.,][0-9]+)?")
_FULL_WIDTH = {chr(ord(c) + 0xFEE0): c for c in "0123456789.+-"}  # as East Asian keyboards type them
LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None} | _FULL_WIDTH
)


def printable(text: object) -> str:
    """Text from a file, with control codes made harmless for a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def read_text(path: PathLike) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Windows' Western code page, with plain newlines."""
    file = readable_file(path)
    if file.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"{path} is too large for a text file: the limit is {size_text(MAX_TEXT_BYTES)}")
    data = file.read_bytes()
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")  # numbers read the same in every code page
    if "\0" in text:
        refuse_if_foreign(file)
        raise InputError(f"{path} is not a text file; save it as CSV or plain text in UTF-8")
    return re.sub(r"\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if data[start::2].count(0) > len(data) / 4 and not data[1 - start :: 2].count(0):
            return encoding
    return "utf-8"


def spellings(name: str) -> set[str]:
    """How `read_text` would give this name, had another country's Windows written it."""
    name = unicodedata.normalize("NFC", name)
    return {name, *(name.encode(page, "replace").decode("cp1252", "replace") for page in _CODE_PAGES)}


def normal_key(name: object) -> str:
    """A name as we compare it: in lower case, with underscores for spaces and hyphens."""
    return re.sub(r"[\s_-]+", "_", str(name).strip().lower())


@dataclass(frozen=True)
class Table:
    """Rows of numbers. `header` names the columns of `values`, and `labels` its rows, if the file does."""

    values: np.ndarray
    header: tuple[str, ...] | None
    labels: tuple[str, ...] | None
    title: str


@dataclass(frozen=True)
class _Row:
    line: int
    cells: list[str]
    had_notes: bool = False


def read_table(path: PathLike) -> Table:
    """A table split by commas, semicolons, tabs, bars or spaces. Blank rows and # comments are skipped.

    Lines of words may come before the numbers; the last is the header if it has a cell for each column.
    A first column of words labels the rows. In a table with such labels, a first row of numbers is the
    header if the cell above the labels is empty.
    """
    heading, rows, delimiter = _split(_lines(path))
    if not rows:
        refuse_if_foreign(readable_file(path))
        raise InputError(f"{path} has no rows of numbers")
    labelled = not any(_is_numeric(row.cells[0]) for row in rows)
    header = _cells(heading[-1].lstrip("#% "), delimiter) if heading else []
    if labelled and len(rows) > 1 and not rows[0].cells[0]:
        header = rows.pop(0).cells
    width = len(rows[0].cells)
    for row in rows:
        if len(row.cells) != width:
            raise InputError(
                f"{path}, line {row.line}: {len(row.cells)} values, but line {rows[0].line} has {width}; "
                f"if commas are decimal marks, separate the columns with semicolons"
            )
    labels = tuple(row.cells[0] for row in rows) if labelled else None
    values = _numbers(path, [_Row(row.line, row.cells[labelled:]) for row in rows])
    columns = width - labelled
    if len(header) > width and not header[0]:
        header = header[1:]  # a table that starts in column B
    if delimiter != " " and any(row.had_notes for row in rows):
        header = header[:width]
    names = tuple(header[-columns:]) if len(header) in (width, columns) else None
    return Table(np.reshape(values, (len(rows), columns)), names, labels, "\n".join(heading))


def read_numbers(path: PathLike, column: str | None = None, otherwise: int | None = None) -> Table:
    """A list of numbers, in one column or one row, as a table whose `values` have one axis.

    Of several columns it takes the one whose header matches the pattern `column`, or else the one
    numbered `otherwise`. Above such a header there may be anything, even other numbers.
    """
    lines = _lines(path)
    if column and (named := _named_column(path, lines, column)):
        return named
    heading, rows, _ = _split(lines if otherwise is None else _last_block(lines), single_column=True)
    if not rows:
        refuse_if_foreign(readable_file(path))
        raise InputError(f"{path} has no numbers")
    if column and heading and _NUMBERING.fullmatch(heading[-1].strip('#% \t"')):
        raise InputError(f"{path} has only the column {heading[-1].strip()!r}, which numbers the rows")
    if otherwise is not None and len(rows) > 1 and all(len(row.cells) > otherwise for row in rows):
        rows = [_Row(row.line, [row.cells[otherwise]]) for row in rows]
    wide = next((row for row in rows if len(row.cells) > 1), None)
    if wide and len(rows) > 1:
        raise InputError(
            f"{path}, line {wide.line}: {len(wide.cells)} values; a list is one column or one row of numbers"
        )
    return Table(np.array(_numbers(path, rows)), None, None, "\n".join(heading))


def _named_column(path: PathLike, lines: list[tuple[int, str]], column: str) -> Table | None:
    """The column under the last header of several cells in which exactly one matches."""
    for index in reversed(range(len(lines) - 1)):
        if not re.search(column, lines[index][1], re.IGNORECASE):
            continue
        below = [
            (number, _without_comment(line)) for number, line in lines[index + 1 :] if not _is_comment(line)
        ]
        delimiter = _delimiter([lines[index][1], *(line for _, line in below)], single_column=True)
        title = lines[index][1].lstrip("#% ")
        if all(NUMBER.fullmatch(line.strip()) and "," not in line for _, line in below):
            delimiter = _delimiter([title], single_column=False)  # one column, under a header of several
        header = _cells(re.sub(r" +(?=[(\[])", "", title) if delimiter == " " else title, delimiter)
        named = [i for i, name in enumerate(header) if re.search(column, name, re.IGNORECASE)]
        rows = [_Row(number, _cells(line, delimiter)) for number, line in below]
        if len(named) != 1 or len(header) < 2 or any(map(_is_numeric, header)) or len(rows) < 2:
            continue
        if delimiter not in title or (
            delimiter == " " and any(len(row.cells) != len(header) for row in rows)
        ):
            continue  # a title, not a header
        if named == [0] and all(delimiter not in line for _, line in below):
            continue
        for row in rows:
            if len(row.cells) > len(header) and _is_numeric(row.cells[len(header)]):
                raise InputError(
                    f"{path}, line {row.line}: {len(row.cells)} values, but the header has {len(header)}; if "
                    f"commas are decimal marks, separate the columns with semicolons"
                )
        cells = [_Row(row.line, [*row.cells, *[""] * len(header)][named[0] :][:1]) for row in rows]
        cells = [replace(row, cells=[row.cells[0].rstrip("° ")]) for row in cells]
        return Table(np.array(_numbers(path, cells)), (header[named[0]],), None, title)
    return None


def _last_block(lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """The lines after the last that has words."""
    words = [index for index, (_, line) in enumerate(lines) if re.search(r"[^\W\d_]{2}", line)]
    return lines[words[-1] + 1 :] if words else lines


def parse_number(text: str, name: str) -> float:
    """One number, with a decimal point or comma."""
    return _number(text.translate(LOOKALIKES).strip(), name)


def parse_numbers(text: str, name: str) -> np.ndarray:
    """Numbers typed on the command line, as `20,30.5,40`, `20 30.5 40` or `20;30,5;40`."""
    cells = re.split(r"[;\s]+" if ";" in text else r"[,\s]+", text.translate(LOOKALIKES).strip(" ,;[]()"))
    return np.array([_number(cell, name) for cell in cells])


def _lines(path: PathLike) -> list[tuple[int, str]]:
    """The lines that hold something, with their numbers. A row may be numbered as `12:`."""
    return [
        (number, re.sub(r"^(\d+):(?=\s|-)\s*?(\t?)\s*", lambda m: m[1] + (m[2] or " "), line.strip(" ")))
        for number, line in enumerate(read_text(path).translate(LOOKALIKES).split("\n"), 1)
        if line.strip(' \t,;|"-:=`') and not re.fullmatch(r"sep=.", line.strip(), re.IGNORECASE)
    ]


def _without_comment(line: str) -> str:
    return re.sub(r"\s+#\s.*", "", line)


def _split(lines: list[tuple[int, str]], single_column: bool = False) -> tuple[list[str], list[_Row], str]:
    """The lines before the numbers, the rows from there on, and their delimiter."""
    content = [(n, _without_comment(line)) for n, line in lines if not _is_comment(line)]
    if single_column:  # a list as Python or MATLAB prints it, or with degree signs
        content = [(n, re.sub(r"^\[|\];?$|(?<=\d) ?°", "", line)) for n, line in content if line not in "[]"]
    delimiter = _delimiter([line for _, line in content], single_column)
    rows = [_Row(number, _cells(line, delimiter)) for number, line in content]
    last = next((row.cells for row in reversed(rows) if any(map(_is_numeric, row.cells))), [""])
    start = next((i for i, row in enumerate(rows) if _holds_data(row.cells, last)), len(rows))
    if 0 < start < len(rows) and _is_spoilt_row(rows[start - 1].cells, last, follows_words=start > 1):
        start -= 1
    rows = _without_notes(rows[start:])
    heading = [line for number, line in lines if not rows or number < rows[0].line]
    while rows and all(len(row.cells) > 1 and not row.cells[0] for row in rows):
        rows = [replace(row, cells=row.cells[1:]) for row in rows]  # a table that starts in column B
    return heading, rows, delimiter


def _is_comment(line: str) -> bool:
    return line.lstrip()[0] in "#%" and not re.match(r"\s*#(N/A|[A-Z/0]+[!?])", line)  # a spreadsheet's error


def _is_spoilt_row(cells: list[str], last_row: list[str], follows_words: bool) -> bool:
    """Whether the line above the numbers is one of them with a slip in its first cell, not their header."""
    if len(cells) == len(last_row) > 1:
        return (
            all(map(_is_numeric, cells[1:]))
            and _is_numeric(last_row[0])
            and (follows_words or len(cells) > 2 or not cells[1].isdigit())
        )
    return follows_words and len(last_row) == 1 and len(cells) <= 2 and any(map(_is_numeric, cells))


def _without_notes(rows: list[_Row]) -> list[_Row]:
    """Leave out the columns on the right that hold no number in any row."""
    numeric = [i + 1 for row in rows for i, cell in enumerate(row.cells) if _is_numeric(cell)]
    width = max(numeric, default=1)
    return [_Row(row.line, row.cells[:width], len(row.cells) > width) for row in rows]


def _delimiter(lines: list[str], single_column: bool) -> str:
    """Judged on the last lines, since a title may hold any punctuation."""
    bare = [re.sub(r'"[^"]*"', "0", line).strip() for line in lines[-max(1, len(lines) // 2) :]]
    for delimiter in ";\t|":
        if any(delimiter in line for line in bare):
            return delimiter
    if not any("," in line for line in bare):
        return " "
    # In "0,5 1,5", and in a list of lines such as "0,5", the commas are decimal marks.
    spaced = all(re.search(r"[^,\s]\s+[-+]?[0-9][0-9,eE+-]*$", line) for line in bare)
    listed = single_column and len(lines) > 1 and all(NUMBER.fullmatch(line) for line in bare)
    # Unless a header such as "view,angle" shows that "7,35" is two numbers.
    listed = listed and not any(re.fullmatch(r"[^\d,]+,[^\d,\s][^\d,]*", line) for line in lines[:3])
    return " " if spaced or listed else ","


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.strip("|") if delimiter == "|" else line.strip() if delimiter == " " else line
    try:
        cells = [c.strip() for c in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [line]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _is_numeric(cell: str) -> bool:
    """Whether it is meant as a number, even if it cannot be read as one."""
    return any(pattern.fullmatch(cell) for pattern in (NUMBER, _NOT_FINITE, _GROUPED))


def _holds_data(cells: list[str], last_row: list[str]) -> bool:
    """Whether the numbers start here. A first row with a slip in it must not pass for a title."""
    if _is_numeric(next(filter(None, last_row), "")):
        first = next(filter(None, cells), "")
        titled = len(cells) != len(last_row) and re.search(r"[^\W\d_]{3}", " ".join(cells))
        return not titled and (_is_numeric(first) or bool(re.match(r"[-+.,]*\d", first)))
    numeric = sum(map(_is_numeric, cells[1:]))
    return numeric > 0 and (len(cells) == len(last_row) or numeric == len(cells) - 1 > 1)


def _numbers(path: PathLike, rows: list[_Row]) -> list[float]:
    cells = [(f"{path}, line {row.line}", cell) for row in rows for cell in row.cells]
    values = [_number(cell, where) for where, cell in cells]
    commas = [(where, cell) for where, cell in cells if "," in cell]
    if commas and any("." in cell for _, cell in cells):
        where, cell = commas[0]
        raise InputError(
            f"{where}: {cell!r} has a comma, but other numbers have a point; use one decimal mark"
        )
    if commas and all(MAYBE_THOUSANDS.fullmatch(cell) for _, cell in commas):
        where, cell = commas[0]
        raise InputError(
            f"{where}: the comma in {cell!r} may mark decimals or thousands; write "
            f"{cell.replace(',', '.')} or {cell.replace(',', '')}"
        )
    return values


def _number(cell: str, where: str) -> float:
    if NUMBER.fullmatch(cell) and math.isfinite(value := float(cell.replace(",", "."))):
        return value
    if not cell:
        raise InputError(f"{where}: a value is missing")
    hint = "; leave out the thousands separators" if _GROUPED.fullmatch(cell) else ""
    raise InputError(f"{where}: {cell[:40]!r} is not a finite number{hint}")
