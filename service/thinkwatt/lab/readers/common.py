"""What every reader shares: array types, the record of assumptions and repairs, and wording."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from thinkwatt.errors import InputError

Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

HOUR_S = 3600.0
DAY_S = 86400.0

_MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", "nan", "nat", "na", "n/a", "n.a.", "n/e", "<na>", "null", "none", "nil"}
    | {"#n/a", "#nv", "\\n", "unavailable", "unknown", "undefined", "missing", "no data", "offline"}
)


@dataclass(slots=True)
class Notes:
    """Sentences for the user: what a file left open, and what was changed or left out."""

    assumptions: list[str] = field(default_factory=list)
    repairs: list[str] = field(default_factory=list)
    row_name: str = "line"

    def assume(self, sentence: str) -> None:
        if sentence not in self.assumptions:
            self.assumptions.append(sentence)

    def repair(self, what: str, lines: Sequence[int] | Ints) -> None:
        """Record a repair to these source lines, if there are any."""
        if len(lines):
            times = f"{len(lines):,} times, first at " if len(lines) > 1 else ""
            self.repairs.append(f"{what} ({times}{self.row_name} {np.min(lines)})")


class BadCell(Exception):
    """A cell that cannot be read. The table turns it into an InputError with the file, line and column."""

    def __init__(self, cell: str, problem: str) -> None:
        super().__init__(problem)
        self.cell = cell
        self.problem = problem


class UnitNotStated(InputError):
    """Nothing in the file says what unit `column` is in."""

    def __init__(self, message: str, column: str) -> None:
        super().__init__(message)
        self.column = column


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def words(name: str) -> list[str]:
    """A name's words in lower case, without accents: `energyWh` and `Energy (Wh)` give the same."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    plain = "".join(c for c in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(c))
    return re.findall(r"[^\W_]+", plain.casefold())


def key(name: str) -> str:
    return "".join(words(name))


def quoted(text: str) -> str:
    return repr(text if len(text) <= 80 else text[:77] + "...")


def listing(names: Collection[str], limit: int = 40) -> str:
    shown = ", ".join(quoted(name) for name in list(names)[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit} more"


def choice(flag: str, value: str | None, allowed: Collection[str]) -> str | None:
    if value is None:
        return None
    if value.strip().lower() not in allowed:
        raise InputError(f"{flag} cannot be {quoted(value)}; use one of {listing(allowed)}")
    return value.strip().lower()
