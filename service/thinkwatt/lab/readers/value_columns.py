"""Choose the column of a supply file, the series where several share it, and its unit."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from thinkwatt.energy.profile import Floats
from thinkwatt.errors import InputError
from thinkwatt.lab.readers.common import BadCell, Mask, UnitNotStated, key, listing, quoted, words
from thinkwatt.lab.readers.table import Table, matching
from thinkwatt.lab.readers.time_columns import Clock, is_calendar_part
from thinkwatt.lab.readers.units import Unit, foreign_unit, is_unit, parse_unit, unit_in_name

_SERIES_COLUMNS = {"entityid", "statisticid", "entity", "field", "measurement", "series", "metric", "sensor"}
_DEVICE_WORDS = {"device", "inverter", "meter", "site", "plant", "turbine", "system", "source", "host"}
_ID_WORDS = {"id", "sn", "serial", "channel", "name", "number", "no", "key"}
_UNIT_COLUMNS = {"unit", "units", "uom", "unitofmeasurement", "unitofmeasure", "einheit", "eenheid", "unite"}
_BOOKKEEPING = re.compile(
    r"index|table|id|no|nr|row|unnamed\d*|indexlevel\d+|column1|.*timestamp|unix.*|epoch.*"
)
_SUPPLY = re.compile(r"produ|generat|yield|solar|pv|photovolt|wind|erzeug|ertrag|opwek|output|harvest|supply")
_DEMAND = re.compile(
    r"consum|consom|verbr|\b(load|home|house|demand|usage|grid|net|netz\w*|import\w*|export\w*|feed|purchased)\b"
    r"|batter|powerwall|charg|einspeis|bezug"
)
_NOT_ENERGY = re.compile(
    r"temp|volt(?!ai)|\bcurrent$|irradia|speed|freq|humid|price|cost|\bsoc\b|status|factor"
)
_UNITS_HELP = "W, kW, MW, J, kJ, MJ, Wh, kWh or MWh"


@dataclass(frozen=True, slots=True)
class Selection:
    column: str
    series: str | None
    rows: Mask


def select(table: Table, clock: Clock, column: str | None, series: str | None) -> Selection:
    """`column` may also name a series, since users think of each sensor in a long file as a column."""
    labels = _series_labels(table, clock)
    names = list(dict.fromkeys(labels))
    found = _closest(column, [name for name in table.columns if name not in clock.columns]) if column else []
    if column and not found:
        found = [
            name for name, cells in table.headings.items() if name in table.cells and matching(column, cells)
        ]
    if column and not matching(column, found) and series is None and _closest(column, names):
        series, column, found = column, None, []
    if column and len(found) != 1:
        cause = "could be any of" if found else "is none of"
        options = found or [*_numeric_columns(table, clock), *names]
        raise InputError(
            f"{table.source}: --column {quoted(column)} {cause} {listing(options or table.columns)}"
        )
    rows = np.ones(len(table), dtype=np.bool_)
    if series is not None or len(names) > 1:
        series = _one_series(table, series, names)
        rows = np.array([label == series for label in labels])
    elif names:
        series = names[0]
    chosen = table if rows.all() else table.take(rows)
    return Selection(found[0] if found else _only_supply_column(chosen, clock), series, rows)


def read_values(table: Table, selection: Selection, flag: str | None) -> tuple[Floats, Unit]:
    """The selected rows' values in W or J, with NaN in every other row, and the unit to report."""
    column = selection.column
    part = table if selection.rows.all() else table.take(selection.rows)
    values, suffixes = part.quantities(column)
    if np.isnan(values).all():
        raise InputError(f"{table.source}: {quoted(column)} holds no numbers; choose another --column")
    unit_column = next((name for name in part.columns if key(name) in _UNIT_COLUMNS), None)
    beside = part.cells[unit_column] if unit_column and not flag else [""] * len(part)
    written = [suffixes.get(cell, other) for cell, other in zip(part.cells[column], beside, strict=True)]
    units = _units_of_rows(part, selection, written, values, flag)
    factors = {text: unit.factor for text, unit in units.items()}
    scaled = np.full(len(table), np.nan)
    scaled[selection.rows] = values * np.array([factors.get(text, 1.0) for text in written])
    return scaled, max(units.values(), key=lambda unit: unit.factor)


def _units_of_rows(
    table: Table, selection: Selection, written: list[str], values: Floats, flag: str | None
) -> dict[str, Unit]:
    used = dict.fromkeys(text for text, filled in zip(written, ~np.isnan(values), strict=True) if filled)
    nonzero = {text for text, value in zip(written, np.nan_to_num(values) != 0, strict=True) if value}
    units = {}
    with table.reading(selection.column) as cells:
        for text in filter(None, used):
            if (unit := parse_unit(text)) is None:
                raise BadCell(cells[written.index(text)], f"is in {quoted(text)}, not in {_UNITS_HELP}")
            units[text] = unit
    if "" in used and ("" in nonzero or not units):
        units[""] = _unit_of_column(table, selection, flag)
    elif flag and _unit_flag(flag) not in units.values():
        table.notes.assume(f"each cell's own unit was used, and not --unit {flag}")
    if len({unit.is_power for unit in units.values()}) > 1:
        raise InputError(f"{table.source}: {quoted(selection.column)} mixes power and energy; keep to one")
    return units


def _unit_flag(flag: str) -> Unit:
    unit = parse_unit(flag)
    if unit is None:
        raise InputError(f"--unit {quoted(flag)} is not known; use {_UNITS_HELP}")
    return unit


def _unit_of_column(table: Table, selection: Selection, flag: str | None) -> Unit:
    column = selection.column
    stated = _stated_unit(table, column) or unit_in_name(selection.series or "")
    if flag:
        unit = _unit_flag(flag)
        if stated and stated != unit:
            table.notes.assume(
                f"the unit is {unit.symbol}, as --unit says, though the file says {stated.symbol}"
            )
        return unit
    if stated:
        return stated
    if other := _foreign(table, column):
        raise InputError(
            f"{table.source}: {quoted(column)} is in {other}, which is neither power nor energy; "
            "choose another --column, or pass --unit"
        )
    for remark in table.remarks:
        match = re.search(
            r"(?i)\b(?:units?|einheit|values in|werte in)\b\W+(\w+)|(?:\bin |\()(\w+)\)?$", remark
        )
        if match and (found := parse_unit(match[1] or match[2])):
            table.notes.assume(f"the unit is {found.symbol}, from {quoted(remark)}; if not, pass --unit")
            return found
    raise UnitNotStated(
        f"{table.source} does not say what unit {quoted(column)} is in; pass --unit ({_UNITS_HELP})", column
    )


def _descriptions(table: Table, column: str) -> list[str]:
    """Where a column's unit may stand: its name, a unit row, or a legend such as `P: PV power (W)`."""
    cells = [f"({cell.strip('()[] ')})" for cell in table.headings.get(column, ()) if is_unit(cell)]
    legend = re.compile(rf'^\W*{re.escape(column)} ?[:=] ?(.*\(.*\))|\b{re.escape(column)}"?: ?"?(\w+)')
    entries = [match[1] or f"({match[2]})" for remark in table.remarks for match in legend.finditer(remark)]
    return [*cells, column, *entries]


def _stated_unit(table: Table, column: str) -> Unit | None:
    for text in _descriptions(table, column):
        if (unit := unit_in_name(text)) or foreign_unit(text):
            return unit
    return None


def _foreign(table: Table, column: str) -> str | None:
    if _stated_unit(table, column):
        return None
    return next(filter(None, map(foreign_unit, _descriptions(table, column))), None)


def _closest(name: str, names: Sequence[str]) -> list[str]:
    """Those that match, or else those that contain the name as whole words."""
    phrase = f" {' '.join(words(name))} "
    return matching(name, names) or [
        each for each in names if key(name) and phrase in f" {' '.join(words(each))} "
    ]


def _numeric_columns(table: Table, clock: Clock) -> list[str]:
    numeric = [name for name in table.columns if name not in clock.columns and table.is_numeric(name)]
    numeric = [name for name in numeric if not (_names_device(name) and _ID_WORDS & set(words(name)))]
    return [
        name for name in numeric if not _BOOKKEEPING.fullmatch(key(name)) and not is_calendar_part(name)
    ] or numeric


def _only_supply_column(table: Table, clock: Clock) -> str:
    numeric = _numeric_columns(table, clock)
    if not numeric:
        raise InputError(
            f"{table.source} has no column of numbers beside its times; it has {listing(table.columns)}"
        )
    if len(numeric) == 1:
        return numeric[0]
    phrases = {name: " ".join(words(name)) for name in numeric}
    possible = [
        name
        for name in numeric
        if _stated_unit(table, name) or not (_foreign(table, name) or _NOT_ENERGY.search(phrases[name]))
    ]
    found = [name for name in possible if not _DEMAND.search(phrases[name])]
    if any("ac" in words(name) for name in found):
        found = [name for name in found if "dc" not in words(name)]
    if any(_stated_unit(table, name) for name in found):
        found = [name for name in found if _stated_unit(table, name) or _SUPPLY.search(phrases[name])]
    # Beside other columns that could hold energy, being left over is not enough.
    rivals = [name for name in possible if name not in found and _stated_unit(table, name)]
    if len(found) != 1 or (rivals and not _SUPPLY.search(phrases[found[0]])):
        options = [name for name in possible if _stated_unit(table, name) or name in found] or numeric
        raise InputError(
            f"{table.source} has several columns of numbers; pass --column with one of {listing(options)}"
        )
    table.notes.assume(
        f"{quoted(found[0])} is the only column that looks like supply; for another, pass --column"
    )
    return found[0]


def _series_labels(table: Table, clock: Clock) -> list[str]:
    """Each row's series in a long file, from the columns that name sensors or tell same-time rows apart."""
    others = [name for name in table.columns if name not in clock.columns]
    keys = [name for name in others if key(name) in _SERIES_COLUMNS and not table.is_numeric(name)]
    times = clock.local_s - np.nan_to_num(clock.offset_s)

    def distinct(columns: list[str]) -> int:
        if not columns:
            return len(np.unique(times, equal_nan=False))
        return len(set(zip(times.tolist(), *(table.cells[name] for name in columns), strict=True)))

    devices = [name for name in others if name not in keys and _names_device(name)]
    # Numbers under a bare "Meter" or "Inverter" are its readings, not its name.
    devices = [name for name in devices if _ID_WORDS & set(words(name)) or not table.is_numeric(name)]
    keys += [name for name in devices if _take_turns(table.cells[name], times)]
    while (count := distinct(keys)) < 0.75 * len(table):
        labels = [
            name
            for name in others
            if name not in keys
            and len(set(table.cells[name])) <= len(table) / 2
            and (name in devices or not table.is_numeric(name))
        ]
        best = max(
            labels, key=lambda name: (distinct([*keys, name]), key(name) not in _UNIT_COLUMNS), default=None
        )
        if best is None or distinct([*keys, best]) < 1.25 * count:
            break
        keys.append(best)
    varying = [name for name in keys if len(set(table.cells[name])) > 1] or keys[:1]
    return [" / ".join(row) for row in zip(*(table.cells[name] for name in varying), strict=True)]


def _names_device(name: str) -> bool:
    named = set(words(name))
    return bool(named) and named <= _DEVICE_WORDS | _ID_WORDS


def _take_turns(cells: Sequence[str], times: Floats) -> bool:
    """Whether a few labels alternate through time, which a device and its replacement do not."""
    labels = [cells[row] for row in np.argsort(times, kind="stable").tolist()]
    count = len(set(labels))
    turns = sum(before != after for before, after in pairwise(labels))
    return 1 < count <= min(len(labels) / 2, 1000) and turns > count


def _one_series(table: Table, series: str | None, names: list[str]) -> str:
    if not names:
        raise InputError(f"{table.source} holds a single series; leave out --series")
    found = [] if series is None else _closest(series, names)
    if len(found) != 1:
        raise InputError(
            f"{table.source} holds several series; pass --series with one of {listing(found or names)}"
        )
    return found[0]
