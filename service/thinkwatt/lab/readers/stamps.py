"""The spelling of one date, time of day, or both, taken apart without deciding what it means."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from thinkwatt.lab.readers.cells import Cells
from thinkwatt.lab.readers.common import DAY_S, HOUR_S, BadCell, Ints, is_missing, key, words


class Day(NamedTuple):
    """Three fields as written, and the orders that their spelling allows, the usual one first."""

    fields: tuple[int, int, int]
    orders: tuple[str, ...]


class Stamp(NamedTuple):
    """`zone` is the text after the time. `length_s` is set for a range, whose start the other fields give."""

    day: Day | None
    clock_s: float | None
    zone: str = ""
    length_s: float | None = None


_MONTH_NAMES = (
    "january januar janvier enero gennaio januari janeiro janner",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz maerz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_TIME_WORDS = re.compile(
    r"(date|time|datum|zeit|tijd|fecha|period|interval)\w*|\w*(time|date|stamp|zeit|datum)"
    r"|at|ts|t|dt|when|day|hour|heure|hora|ora|mtu|epoch|unix|utc|start|end|from|to|von|bis|时间|日期|日時"
)
_CLOCK = re.compile(
    r"(?:^|(?<=[\sT_,-]))(?:(?P<h>\d{1,2})(?:[:h](?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?)"
    r"|(?P<h2>\d{1,2})(?= ?[ap]\.? ?m\b)"
    r"|(?<=\d[ T])(?P<h3>\d{1,2})\.(?P<m3>\d\d)(?:\.(?P<s3>\d\d))?(?![\d.]))"
    r" ?(?:(?P<half>[ap])\.? ?m\b\.?|uhr\b|h\b)?",
    re.IGNORECASE,
)
_ISO = re.compile(r"(\d{4}-\d\d-\d\d)[T ](\d\d):(\d\d)(?::(\d\d(?:\.\d+)?))?(Z|[-+]\d\d:?\d\d|)")
_COMPACT = re.compile(r"((?:19|20)\d{6})[T:_ -]?(\d\d)(\d\d)?(\d\d(?:\.\d+)?)?(Z|[-+]\d\d:?\d\d|)")
_NUMERIC_DAY = re.compile(r"(\d{1,4})([-/. ]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_ZONE = re.compile(r"(?:[A-Z]{1,5}|utc|z)? ?(?:[-+]\d\d?(?::?\d\d)?)? ?(?:[A-Z]{3,5}|[(\[][^()\[\]]+[)\]])?")
_RANGE = re.compile(
    r" (?:-|–|to|bis) |(?<=:\d\d)[–~]|(?<=[:T]\d\d)/|(?<=Z)/|^(?:\d\d?:\d\d)(-)(?=\d\d?:\d\d$)"
)


def names_time(name: str) -> bool:
    return any(_TIME_WORDS.fullmatch(word) for word in words(name))


def parse_stamp(cell: str) -> Stamp | None:
    if iso := _ISO.fullmatch(cell):
        day, clock_s = _day(iso[1]), _seconds(iso[2], iso[3], iso[4])
        return None if clock_s is None else Stamp(day, clock_s, iso[5])
    if not 4 <= len(cell) <= 120:
        return None
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    if (cut := _RANGE.search(cell)) and (stamp := _range(cell, *cut.span(1 if cut[1] else 0))):
        return stamp
    return _instant(cell)


def distinct_stamps(cells: Sequence[str]) -> tuple[list[Stamp | None], Ints, Ints]:
    """A column's distinct stamps, and for each row the one with its date and the one with its time of day."""
    if len(cells) > 500 and all(parse_stamp(c) or is_missing(c) for c in cells[:: len(cells) // 40]):
        # Times seldom repeat, but their halves do, and so each half is parsed only once.
        halves, codes = Cells(cells).halves().distinct()
        stamps = list(map(_parse_half, halves, np.bincount(codes[::2], minlength=len(halves)) > 0))
        if all(stamp or is_missing(half) for stamp, half in zip(stamps, halves, strict=True)):
            return undo_false_offsets(stamps), codes[::2], codes[1::2]
    texts, codes = Cells(cells).distinct()
    stamps = list(map(parse_stamp, texts))
    for cell, stamp in zip(texts, stamps, strict=True):
        if stamp is None and not is_missing(cell):
            raise BadCell(cell, "is not a date or time; write it like 2024-06-01 13:00")
    return undo_false_offsets(stamps), codes, codes


def _parse_half(text: str, is_date: bool) -> Stamp | None:
    if is_date:
        return Stamp(day, None) if (day := _day(text.rstrip(" T_,-"))) else None
    stamp = parse_stamp(f"2000-01-01 {text.lstrip(' T')}")
    return stamp and stamp._replace(day=None)


def undo_false_offsets(stamps: list[Stamp | None]) -> list[Stamp | None]:
    """The end of `13:00-14:00` reads as an offset, until the column shows it moving with the start."""
    zones = {stamp.zone for stamp in stamps if stamp and stamp.clock_s is not None}
    if len(zones) < 2 or not all(re.fullmatch(r"-\d\d?:\d\d", zone) for zone in zones):
        return stamps
    ends_s = {zone: int(zone[1:-3]) * HOUR_S + int(zone[-2:]) * 60 for zone in zones}
    ranges = {s: (ends_s[s.zone] - (s.clock_s or 0)) % DAY_S for s in stamps if s and s.zone}
    if len(zones) <= 3 and len(set(ranges.values())) > 1:
        return stamps
    return [s and Stamp(s.day, s.clock_s, "", ranges.get(s)) for s in stamps]


def _range(cell: str, left: int, right: int) -> Stamp | None:
    start, end = _instant(cell[:left].strip()), _instant(cell[right:].strip())
    if start is None or end is None or (start.clock_s is None) != (end.clock_s is None):
        return None
    length_s = ((end.clock_s or 0) - (start.clock_s or 0)) % DAY_S
    return Stamp(start.day, start.clock_s, start.zone or end.zone, length_s or DAY_S)


def _instant(cell: str) -> Stamp | None:
    if compact := _COMPACT.fullmatch(cell):
        day, clock_s = _day(compact[1]), _seconds(compact[2], compact[3], compact[4])
        return None if day is None or clock_s is None else Stamp(day, clock_s, compact[5])
    clock = _CLOCK.search(cell)
    if clock is None:
        day = _day(cell)
        return Stamp(day, None) if day else None
    hour = clock["h"] or clock["h2"] or clock["h3"]
    if clock["half"] and int(hour) <= 12:
        hour = str(int(hour) % 12 + (12 if clock["half"] in "pP" else 0))
    clock_s = _seconds(hour, clock["m"] or clock["m3"], clock["s"] or clock["s3"])
    before, after = cell[: clock.start()].rstrip(" T_,-"), cell[clock.end() :].strip(" ,")
    if clock_s is None:
        return None
    if _ZONE.fullmatch(after):
        day = _day(before) if before else None
        return Stamp(day, clock_s, after) if day or not before else None
    # The date may follow the time, or only its year, as date(1) prints it.
    zone, rest = re.findall(r"^([A-Z]{3,4} (?=\d{4}$))?(.*)", after, re.DOTALL)[0]
    day = _day(f"{before} {rest}".strip())
    return Stamp(day, clock_s, zone.strip()) if day else None


def _seconds(hour: str, minute: str | None, second: str | None) -> float | None:
    minutes, seconds = int(minute or 0), float((second or "0").replace(",", "."))
    total_s = int(hour) * HOUR_S + minutes * 60 + seconds
    return total_s if minutes < 60 and seconds < 61 and total_s <= DAY_S else None


@lru_cache(maxsize=4096)
def month_number(word: str) -> int | None:
    stem = key(word)
    found = [n for n, names in enumerate(_MONTH_NAMES, 1) if len(stem) > 2 and f" {stem}" in f" {names}"]
    return found[0] if len(found) == 1 else None


@lru_cache(maxsize=4096)
def _day(text: str) -> Day | None:
    if match := re.fullmatch(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)", text):
        return Day((int(match[1]), int(match[2]), int(match[3])), ("ymd",))
    text = re.sub(r"(\d+) ?[年년] ?(\d+) ?[月월] ?(\d+) ?[日일]", r"\1-\2-\3", text)
    if match := _NUMERIC_DAY.fullmatch(re.sub(r"^[^\W\d]{2,10}\.?,? ", "", text)):
        first, separator, middle, last = match.groups()
        orders: tuple[str, ...]
        if len(first) == 4 and len(last) <= 2:
            orders = ("ymd",)
        elif len(first) <= 2 and len(last) in (2, 4):
            orders = ("dmy", "mdy") if len(last) == 4 or len(first) == 1 else ("dmy", "mdy", "ymd")
            orders = ("dotted", *orders) if separator == "." else orders
        else:
            return None
        return Day((int(first), int(middle), int(last)), orders)
    if match := re.fullmatch(r"((?:19|20)\d\d)[-/](\d\d)|(\d\d?)/((?:19|20)\d\d)", text):
        return Day((int(match[1] or match[4]), int(match[2] or match[3]), 1), ("ymd",))
    return _named_day(text)


def _named_day(text: str) -> Day | None:
    text = re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\b(de|of|at|um)\b", " ", text)
    names, numbers = re.findall(r"[^\W\d_]+", text), re.findall(r"\d+", text)
    months = [month for name in names if (month := month_number(name))]
    if not months or len(names) > 2 or not re.fullmatch(r"[\w\s.,/-]+", text):
        return None
    lengths = [len(number) for number in numbers]
    if lengths == [4] and len(names) == 1:
        return Day((int(numbers[0]), months[-1], 1), ("ymd",))
    if lengths in ([4, 1], [4, 2]):
        return Day((int(numbers[0]), months[-1], int(numbers[1])), ("ymd",))
    if len(lengths) == 2 and lengths[0] <= 2 and lengths[1] in (2, 4):
        return Day((int(numbers[1]), months[-1], int(numbers[0])), ("ymd",))
    return None
