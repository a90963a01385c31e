"""Find the column or columns that say when each row happened, and read them as the clock showed them."""

import re
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np

from thinkwatt.energy.profile import Floats
from thinkwatt.lab.readers.common import DAY_S, HOUR_S, BadCell, Ints, key, listing, quoted, words
from thinkwatt.lab.readers.dates import resolve_days
from thinkwatt.lab.readers.stamps import Day, distinct_stamps, month_number, names_time, parse_stamp
from thinkwatt.lab.readers.table import Table
from thinkwatt.lab.readers.zones import fixed_offset_s, zone_in_text

TIME_UNITS_S = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": HOUR_S, "d": DAY_S}
_UNIT_WORDS = (
    dict.fromkeys(("sec", "secs", "second", "seconds"), "s")
    | dict.fromkeys(("hr", "hour", "hours"), "h")
    | {"millis": "ms", "milliseconds": "ms", "minute": "min", "minutes": "min", "days": "d"}
)
_PARTS = {
    "year": "year yr yyyy jahr annee ano jaar",
    "month": "month mo mm monat mois mes maand",
    "day": "day dy dd tag jour dia dag",
    "hour": "hour hr hh he hourending hourbeginning hourofday stunde heure hora ora uur time",
    "minute": "minute min minuto",
    "second": "second sec",
}
_ENDS = {"end", "ending", "to", "until", "stop", "bis", "ende", "fin", "tot", "he"}
_SPREADSHEET_EPOCH_D = 25569
_SERIAL_DAY = re.compile(r"[3-6]\d{4}([.,]\d+)?")


@dataclass(frozen=True, slots=True)
class Clock:
    """Times as written, NaN where a row has none. `offset_s` is NaN where a row does not state its own."""

    columns: tuple[str, ...]
    local_s: Floats
    offset_s: Floats
    zone: tzinfo | None = None
    length_s: Floats | None = None
    ends_interval: bool = False
    relative: bool = False


def read_clock(table: Table, *, column: str | None, order: str | None, unit: str | None) -> Clock:
    dated, timed, both = _stamp_columns(table)
    if column:
        column = table.require(column)
    elif both or dated:
        column = _pick(table, both or dated)
    elif all(_part(table, part) for part in ("month", "day")):
        return _from_parts(table, timed)
    else:
        column = _numeric_column(table, timed)
    dated += _serial_days(table) if timed and not dated + both else []
    if column in timed and dated:
        column, timed = _pick(table, dated), [column]
    if column in timed:
        return _from_clocks_alone(table, column)
    if table.is_numeric(column) and not all(map(parse_stamp, table.sample(column))):
        clock = _from_numbers(table, column, unit)
        if clock.relative or not np.isnan(clock.offset_s).all():
            return clock
    else:
        clock = _from_stamps(table, column, order)
    # A spreadsheet may write a date with a midnight of its own beside the real time of day.
    if not any(np.nansum(part % DAY_S) for part in np.array_split(clock.local_s, 10)):
        clock = _add_time_of_day(table, clock, timed)
    return _with_end(table, clock, both, order)


def time_unit_in_name(name: str) -> str | None:
    last = (words(name) or [""])[-1]
    return _UNIT_WORDS.get(last, last if last in TIME_UNITS_S else None)


def is_calendar_part(name: str) -> bool:
    return any(key(name) in names.split() for names in _PARTS.values())


def _stamp_columns(table: Table) -> tuple[list[str], list[str], list[str]]:
    """The columns of dates, of times of day, and of both."""
    dated: list[str] = []
    timed: list[str] = []
    both: list[str] = []
    for column in table.columns:
        sample = table.sample(column, 40)
        stamps = [stamp for stamp in map(parse_stamp, sample) if stamp]
        doubtful = all(map(str.isdigit, sample)) and (len(stamps) < len(sample) or not names_time(column))
        if 2 * len(stamps) < max(len(sample), 1) or doubtful:
            continue
        has_day, has_clock = any(s.day for s in stamps), any(s.clock_s is not None for s in stamps)
        (both if has_day and has_clock else dated if has_day else timed).append(column)
    return dated, timed, both


def _serial_days(table: Table) -> list[str]:
    named = filter(names_time, table.columns)
    return [column for column in named if all(map(_SERIAL_DAY.fullmatch, table.sample(column) or [""]))]


def _pick(table: Table, columns: list[str]) -> str:
    """Prefer a column that varies, starts its interval and states its zone; then the leftmost."""

    def merit(column: str) -> tuple[bool, bool, bool]:
        sample = table.sample(column, 40)
        stamp = parse_stamp(sample[0])
        zoned = bool(stamp and stamp.zone) or zone_in_text(column) is not None
        return len(set(sample)) > 1 and column not in ("_start", "_stop"), not _names_end(column), zoned

    return max(columns, key=merit)


def _names_end(column: str) -> bool:
    return bool(_ENDS.intersection(words(column)))


def _numeric_column(table: Table, timed: list[str]) -> str:
    numeric = [column for column in table.columns if table.is_numeric(column)]
    named = [column for column in numeric if names_time(column) or key(column) in _UNIT_WORDS]
    unix = [c for c in numeric if all(re.fullmatch(r"1\d{9}(\d{3})*([.,]\d+)?", s) for s in table.sample(c))]
    found = [column for column in named if column in unix] or timed or named or unix
    if not found:
        first = table.columns[0]
        raise table.error(
            f"found no dates or times in {listing(table.columns)} (the first holds "
            f"{quoted(table.cells[first][0])}); write times like 2024-06-01 13:00, or pass --time-column"
        )
    return found[0]


def _header(table: Table, column: str) -> str:
    return " ".join([column, *table.headings.get(column, ())])


def _days_s(table: Table, column: str, days: list[Day | None], codes: Ints, order: str | None) -> Floats:
    """Each row's midnight. `codes` gives its place in `days`, which are in order of first appearance."""
    firsts = np.searchsorted(np.maximum.accumulate(codes), np.arange(len(days), dtype=codes.dtype))
    rows = {day: row for day, row in zip(days[::-1], firsts[::-1].tolist(), strict=True) if day}
    with table.reading(column) as cells:
        examples = {day: cells[row] for day, row in sorted(rows.items(), key=lambda item: item[1])}
        header = _header(table, column)
        numbers = resolve_days(examples, order=order, header=header, rows=len(codes), notes=table.notes)
    return np.array([numbers[day] * DAY_S if day else np.nan for day in days])[codes]


def _from_stamps(table: Table, column: str, order: str | None, *, dated: bool = True) -> Clock:
    with table.reading(column) as cells:
        stamps, day_codes, codes = distinct_stamps(cells)
    local_s = np.array([(stamp.clock_s or 0.0) if stamp else np.nan for stamp in stamps])[codes]
    closes_day = bool((local_s == DAY_S).any() and not (local_s == 0).any())
    if dated:
        local_s[np.isnan(local_s)] = 0
        local_s += _days_s(table, column, [stamp and stamp.day for stamp in stamps], day_codes, order)
    texts = [stamp.zone if stamp else "" for stamp in stamps]
    offsets = {text: fixed_offset_s(text) for text in dict.fromkeys(texts)}
    if "CST" in offsets and "CDT" in offsets:
        offsets["CST"] = -6 * HOUR_S
    unplaced = [text for text, offset in offsets.items() if offset is None]
    offset_s = np.array([offsets[text] for text in texts], dtype=np.float64)[codes]
    varies = not np.isnan(offset_s).all() and np.ptp(offset_s) != 0
    lengths_s = np.array([stamp and stamp.length_s for stamp in stamps], dtype=np.float64)
    ranged = not np.isnan(lengths_s).all()
    return Clock(
        columns=(column,),
        local_s=local_s,
        offset_s=offset_s if varies else np.broadcast_to(offset_s.item(0), len(codes)),
        zone=zone_in_text(" ".join([*unplaced, _header(table, column)])),
        length_s=lengths_s[codes] if ranged else None,
        ends_interval=not ranged and (closes_day or _names_end(column)),
    )


def _add_time_of_day(table: Table, days: Clock, timed: list[str]) -> Clock:
    if timed:
        clock = _from_stamps(table, _pick(table, timed), None, dated=False)
    elif (hour := _part(table, "hour")) and hour not in days.columns:
        clock = _from_hours(table, hour)
    else:
        return days
    # Reports often print a date only on its first row.
    latest = np.maximum.accumulate(np.where(np.isnan(days.local_s), 0, np.arange(len(table))))
    local_s = days.local_s[latest] + clock.local_s
    return replace(clock, columns=days.columns + clock.columns, local_s=local_s, zone=clock.zone or days.zone)


def _with_end(table: Table, clock: Clock, both: list[str], order: str | None) -> Clock:
    ends = [column for column in both if _names_end(column) and column not in (*clock.columns, "_stop")]
    if not ends or clock.ends_interval or clock.length_s is not None:
        return clock
    length_s = _from_stamps(table, ends[0], order).local_s - clock.local_s
    return replace(clock, columns=(*clock.columns, ends[0]), length_s=length_s)


def _part(table: Table, part: str) -> str | None:
    for column in table.columns:
        if key(re.sub(r"\(.*\)", "", column)) not in _PARTS[part].split():
            continue
        if table.is_numeric(column) or (part == "month" and all(map(month_number, table.sample(column)))):
            return column
    return None


def _from_hours(table: Table, column: str) -> Clock:
    hours = table.numbers(column)
    columns, local_s = [column], hours * HOUR_S
    if np.nanmax(hours) > 25:
        with table.reading(column) as cells:
            if np.nanmax(hours) > 2400 or np.nanmax(hours) < 100 or np.nanmax(hours % 100) >= 60:
                raise BadCell(cells[int(np.nanargmax(hours))], "is not an hour of the day")
        local_s = hours // 100 * HOUR_S + hours % 100 * 60
    for part, size_s in (("minute", 60), ("second", 1)):
        if name := _part(table, part):
            columns.append(name)
            local_s += table.numbers(name) * size_s
    ends = _names_end(column) or bool(np.nanmax(local_s) >= DAY_S and np.nanmin(local_s) > 0)
    zone = zone_in_text(_header(table, column))
    return Clock(tuple(columns), local_s, np.full(len(table), np.nan), zone, ends_interval=ends)


def _from_parts(table: Table, timed: list[str]) -> Clock:
    year, month, day = _part(table, "year"), _part(table, "month") or "", _part(table, "day") or ""
    if table.is_numeric(month):
        months = table.numbers(month, whole=True)
    else:
        months = np.array([month_number(cell) for cell in table.cells[month]], dtype=np.float64)
    days = table.numbers(day, whole=True)
    if year:
        years = table.numbers(year, whole=True)
    else:
        years = np.full(len(table), 2000.0 if ((months == 2) & (days == 29)).any() else 2001.0)
        table.notes.assume(f"the file has no year, so its dates were put in {years[0]:.0f}")
    fields = np.nan_to_num(np.column_stack([years, months, days]), nan=1e4).clip(0, 1e4).astype(int).tolist()
    written = [Day((y, m, d), ("ymd",)) if max(y, m, d) < 1e4 else None for y, m, d in fields]
    days_s = _days_s(table, day, written, np.arange(len(table)), None)
    clock = Clock((year, month, day) if year else (month, day), days_s, np.full(len(table), np.nan))
    return _add_time_of_day(table, clock, timed)


def _from_clocks_alone(table: Table, column: str) -> Clock:
    clock = _from_stamps(table, column, None, dated=False)
    steps_s = np.nan_to_num(np.diff(clock.local_s, prepend=np.nan))
    midnights: Floats = np.cumsum(steps_s < -DAY_S / 2) - np.cumsum(steps_s > DAY_S * 0.9)
    table.notes.assume("the file has times of day but no dates, so its times count from its first midnight")
    return replace(clock, local_s=clock.local_s + midnights * DAY_S, relative=True)


def _in_seconds(values: Floats, unit: str) -> Floats:
    """Dividing keeps whole milliseconds exact, where multiplying by 0.001 would not."""
    size_s = TIME_UNITS_S[unit]
    return values / round(1 / size_s) if size_s < 1 else values * size_s


def _from_numbers(table: Table, column: str, unit: str | None) -> Clock:
    values = table.numbers(column)
    if np.isnan(values).all():
        raise table.error(f"{quoted(column)} is empty; pass --time-column")
    middle = float(np.nanmedian(values))
    unstated = np.full(len(table), np.nan)
    unit = unit or next(filter(None, map(time_unit_in_name, [column, *table.headings.get(column, ())])), None)
    for name in [unit] if unit else ["s", "ms", "us", "ns"]:
        if 3e8 <= middle * TIME_UNITS_S[name] < 7e9:
            return Clock((column,), _in_seconds(values, name), np.zeros(len(table)))
    if unit:
        return Clock((column,), _in_seconds(values, unit), unstated, relative=True)
    # Whole numbers of this size may as well be seconds since midnight, unless the column is called a date.
    dated = np.nansum(values % 1) or re.search("dat|day|tag", key(column))
    if dated and np.nanmin(values) > 30_000 and np.nanmax(values) < 70_000:
        table.notes.assume(f"{quoted(column)} holds a spreadsheet's day numbers; if not, pass --time-unit")
        return Clock((column,), np.round((values - _SPREADSHEET_EPOCH_D) * DAY_S, 0), unstated)
    raise table.error(
        f"{quoted(column)} holds numbers such as {middle:g} that are not Unix times; "
        f"if they count from the start, pass --time-unit ({', '.join(TIME_UNITS_S)})"
    )
