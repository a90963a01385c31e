"""Numbers as people write them: either decimal mark, grouped thousands, and a unit after the digits."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from thinkwatt.energy.profile import Floats
from thinkwatt.lab.readers.cells import Cells
from thinkwatt.lab.readers.common import BadCell, Notes, is_missing, quoted

_NUMERAL = re.compile(
    r"(?P<sign>[-+]?) ?(?P<digits>\d(?:[\d.,]|[ '’_](?=\d{3}))*|[.,]\d+)(?P<exponent>[eE][-+]?\d+)?"
    r"(?P<minus>-?) ?(?P<unit>%|°?[^\W\d_]{1,5}(?:/\w{1,5})?)?"
)
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:,\d{2,3})*,\d{3}")
_OTHER = {".": ",", ",": "."}
_FLAG = "pass --decimal point or --decimal comma"


@dataclass(frozen=True, slots=True)
class Convention:
    """What is known about a column's decimal mark before its own cells are looked at."""

    mark: str | None
    delimiter: str
    elsewhere: Callable[[], str | None]
    whole: bool


def split_numeral(cell: str) -> re.Match[str] | None:
    if len(cell) > 64:
        return None
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    return _NUMERAL.fullmatch(cell)


def proven_mark(digits: str) -> str | None:
    """The decimal mark, if these digits can be read in only one way."""
    marks = [c for c in digits if c in ".,"]
    if not marks:
        return None
    if len(set(marks)) == 2:
        return marks[-1]
    grouped = _GROUPED.fullmatch(digits.replace(".", ","))
    if len(marks) > 1:
        return _OTHER[marks[0]] if grouped else None
    return None if grouped else marks[0]


def marks_proven(cells: Iterable[str]) -> set[str]:
    found = (proven_mark(match["digits"]) for cell in cells if (match := split_numeral(cell)))
    return {mark for mark in found if mark}


def parse_numbers(
    cells: Sequence[str], convention: Convention, notes: Notes
) -> tuple[Floats, dict[str, str]]:
    """Each cell's value, NaN where it is missing, and the unit of each distinct cell that carries one."""
    proven = marks_proven(cells[:: len(cells) // 100 | 1])
    mark = convention.mark or (proven.pop() if len(proven) == 1 else None)
    values = Cells(cells).plain_numbers(mark)
    rest = np.flatnonzero(np.isnan(values))
    texts, codes = Cells(cells).take(rest).distinct()
    parts: dict[str, re.Match[str]] = {}
    for cell in texts:
        if match := split_numeral(cell):
            parts[cell] = match
        elif not is_missing(cell):
            raise BadCell(cell, "is not a number; correct it, or leave it empty")
    mark = mark or _decimal_mark(parts, values, convention, notes)
    values[rest] = np.array([_value(c, parts[c], mark) if c in parts else np.nan for c in texts])[codes]
    return values, {cell: match["unit"] for cell, match in parts.items() if match["unit"]}


def _value(cell: str, match: re.Match[str], mark: str) -> float:
    digits = match["digits"].replace(mark, ".", 1) if _OTHER[mark] not in match["digits"] else None
    if digits is None or not digits.replace(".", "", 1).isdigit():
        integer, _, fraction = match["digits"].partition(mark)
        grouped = _GROUPED.fullmatch(re.sub(r"\D", ",", integer))
        if not grouped or (fraction and not fraction.isdigit()):
            raise BadCell(cell, f"is not a number with {mark!r} as its decimal mark")
        digits = re.sub(r"\D", "", integer) + "." + fraction
    value = float(digits + (match["exponent"] or ""))
    if value > 1e100:
        raise BadCell(cell, "is too large to be a measurement")
    return -value if match["sign"] == "-" or match["minus"] else value


def _decimal_mark(
    parts: dict[str, re.Match[str]], plain: Floats, convention: Convention, notes: Notes
) -> str:
    proofs: dict[str, str] = {}
    marked, bare = [], []
    for cell, match in parts.items():
        digits = match["digits"]
        if digits.isdigit():
            bare.append(digits)
        elif mark := proven_mark(digits + "0000" if match["exponent"] else digits):
            proofs.setdefault(mark, cell)
        elif "." in digits or "," in digits:
            marked.append(cell)
    if len(proofs) == 2:
        first, second = proofs.values()
        raise BadCell(second, f"has another decimal mark than {quoted(first)}; use one mark in a column")
    if proofs or not marked:
        return next(iter(proofs), ".")
    bare += [f"{abs(value):.0f}" for value in np.unique(plain[~np.isnan(plain)])]
    return _unproven_mark([parts[cell]["digits"] for cell in marked], bare, marked[0], convention, notes)


def _unproven_mark(
    marked: list[str], bare: list[str], cell: str, convention: Convention, notes: Notes
) -> str:
    """Every marked cell looks like 1,234 or 1.234, so the rest of the column and of the file must decide."""
    seen = "." if "." in marked[0] else ","
    if convention.whole:
        return _OTHER[seen]
    if any(len(digits) > 3 for digits in bare):
        return seen
    hundreds = sum(len(digits) == 3 for digits in bare)
    native = (convention.delimiter, seen) in {(",", "."), ("\t", "."), ("|", "."), (";", ",")}
    # A writer that drops the zeros of 987.000 would not keep the one in 1.230, nor always need three places.
    padded = any(digits.endswith("0") for digits in marked)
    grouping = hundreds and (padded or len(marked) >= 10 or hundreds >= (4 if native else 2))
    if mark := convention.elsewhere():
        if grouping and mark == seen:
            raise BadCell(cell, f"may hold a decimal mark or a thousands separator; {_FLAG}")
    elif grouping or (hundreds and convention.delimiter == seen):
        mark = _OTHER[seen]
    elif native and (not hundreds or convention.delimiter == ","):
        mark = seen
    else:
        raise BadCell(cell, f"may hold a decimal mark or a thousands separator; {_FLAG}")
    if (convention.delimiter, seen, mark) != (",", ".", ".") or hundreds:
        role = "the decimal mark" if mark == seen else "a thousands separator"
        notes.assume(f"the {seen!r} in {quoted(cell)} is {role}; if not, {_FLAG}")
    return mark
