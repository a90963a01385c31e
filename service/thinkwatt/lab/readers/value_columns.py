"""Choose the column of a supply file, the series where several share it, and its unit."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product, repeat

import numpy as np

from thinkwatt.energy.profile import Floats
from thinkwatt.errors import InputError
from thinkwatt.lab.readers.cells import Cells
from thinkwatt.lab.readers.common import Ints, Mask, UnitNotStated, key, listing, quoted, words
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
_TARIFF = re.compile(
    r"\b(day|night|(off|on|mid)? ?peak|shoulder|normaal|dal|piek|dag|tag|nacht|jour|nuit|[hn]t|h[pc]|t\d"
    r"|(high |low )?(tarif+|tarief|rate) ?\d?)\b"
)
_UNIT_NOTE = re.compile(
    r"(?i)\b(?:units?|einheit|(?:values|werte) in)\b\W+(\w+)"
    rf"|(?:{_SUPPLY.pattern}|energ|power|leistung|data|daten|readings|report).*(?:\bin |\()(\w+)\)?$"
)
_RATING = re.compile(
    r"(?i)peak|nominal|rated|rating|capaci|kapazi|size|instal|nenn|max|limit|batter|stora|speicher"
)
_ADD = ", or repeat it to add several"
_UNITS_HELP = "W, kW, MW, J, kJ, MJ, Wh, kWh or MWh"


@dataclass(frozen=True, slots=True)
class Selection:
    column: str
    series: str | None
    rows: Mask


def select_all(table: Table, clock: Clock, columns: Sequence[str], series: Sequence[str]) -> list[Selection]:
    """The parts to add: each of the columns, in each of the series."""
    names = [*table.columns, *_series(table, clock)[0]] if columns or series else []
    pairs = product(_registers(columns, names), _registers(series, names))
    parts = [select(table, clock, column, name) for column, name in pairs]
    if len({(part.column, part.series) for part in parts}) < len(parts):
        raise table.error("--column or --series names the same readings twice; give each once")
    return parts


def _registers(wanted: Sequence[str], names: list[str]) -> Sequence[str | None]:
    """A name stands for all that fit it, if they differ in their tariff alone."""
    result = []
    for name in wanted:
        found = _closest(name, names)
        plain = [_TARIFF.subn("", _phrase(each)) for each in found]
        alike = len({key(rest) for rest, _ in plain}) == 1 and all(tariffs for _, tariffs in plain)
        result += found if alike and len(found) > 1 else [name]
    return result or [None]


def select(table: Table, clock: Clock, column: str | None, series: str | None) -> Selection:
    """`column` may also name a series, since users think of each sensor in a long file as a column."""
    names, codes = _series(table, clock)
    found = _closest(column, [name for name in table.columns if name not in clock.columns]) if column else []
    if column and not found:
        found = [name for name in table.columns if matching(column, table.headings.get(name, ()))]
    if column and not matching(column, found) and series is None and _closest(column, names):
        series, column, found = column, None, []
    if column and len(found) != 1:
        cause = "could be any of" if found else "is none of"
        options = found or [*_numeric_columns(table, clock), *names]
        raise table.error(f"--column {quoted(column)} {cause} {listing(options or table.columns)}")
    if series is None and table.blocks and len(names) > 1:
        # Blocks with headers of their own are told apart by their columns.
        found = found or [_only_supply_column(table, clock)]
        holding = np.unique(codes[~np.isnan(table.quantities(found[0])[0])])
        series = names[holding[0]] if len(holding) == 1 else None
    if series is not None or len(names) > 1:
        series = _one_series(table, clock, series, names, codes)
    rows = codes == (0 if series is None else names.index(series))
    column = found[0] if found else _only_supply_column(table.take(rows), clock)
    return Selection(column, series or next(iter(names), None), rows)


def read_values(table: Table, selection: Selection, flag: str | None) -> tuple[Floats, Unit]:
    """The selected rows' values in W or J, with NaN in every other row, and the unit to report."""
    column, part = selection.column, table.take(selection.rows)
    values, suffixes = part.quantities(column)
    if np.isnan(values).all():
        raise table.error(f"{quoted(column)} holds no numbers; choose another --column")
    # Each row's unit as written: after its number, in a column of units, or nowhere.
    beside = next((part.cells[name] for name in part.columns if key(name) in _UNIT_COLUMNS and not flag), [])
    if beside and (own := _stated_unit(table, column)) and {*map(parse_unit, set(beside))} - {own, None}:
        raise table.error(f"{quoted(column)} is in {own.symbol}, unlike the column of units; pass --unit")
    if suffixes:
        beside = list(map(suffixes.get, part.cells[column], beside or repeat("")))
    written, codes = Cells(beside).distinct() if beside else ([""], np.broadcast_to(0, len(part)))
    units = {}
    for code, text in enumerate(written):
        if (used := (codes == code) & ~np.isnan(values)).any() and text:
            if (unit := parse_unit(text)) is None:
                raise part.error(f"{quoted(column)} is in {text!r}, not in {_UNITS_HELP}", int(used.argmax()))
            units[code] = unit
    if not units or ("" in written and np.nan_to_num(values[codes == written.index("")]).any()):
        units[written.index("")] = _unit_of_column(part, selection, flag)
    elif flag and _unit_flag(flag) not in units.values():
        table.notes.assume(f"each cell's own unit was used, and not --unit {flag}")
    if len({unit.is_power for unit in units.values()}) > 1:
        raise table.error(f"{quoted(column)} mixes power and energy; keep to one")
    for code, unit in units.items():
        np.multiply(values, unit.factor, out=values, where=codes == code)
    scaled = np.full(len(table), np.nan)
    scaled[selection.rows] = values
    return scaled, max(units.values(), key=lambda unit: unit.factor)


def _unit_flag(flag: str) -> Unit:
    if unit := parse_unit(flag):
        return unit
    raise InputError(f"--unit {quoted(flag)} is not known; use {_UNITS_HELP}")


def _unit_of_column(table: Table, selection: Selection, flag: str | None) -> Unit:
    column = selection.column
    stated = _stated_unit(table, column) or unit_in_name(selection.series or "")
    unit = _unit_flag(flag) if flag else stated
    if unit and stated and stated != unit:
        table.notes.assume(f"the unit is {unit.symbol}, as --unit says, though the file says {stated.symbol}")
    if unit:
        return unit
    if other := _foreign(table, column):
        advice = "choose another --column, or pass --unit"
        raise table.error(f"{quoted(column)} is in {other}, which is neither power nor energy; {advice}")
    # The unit of a rating, or of another column, says nothing about this one.
    remarks = [r for r in table.remarks if not _RATING.search(r) and r.partition(":")[0] not in table.columns]
    matches = filter(None, map(_UNIT_NOTE.search, remarks))
    found = {unit: match.string for match in matches if (unit := parse_unit(match[1] or match[2]))}
    if len(found) == 1:
        unit, remark = found.popitem()
        table.notes.assume(f"the unit is {unit.symbol}, from {quoted(remark)}; if not, pass --unit")
        return unit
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
    return next(filter(None, map(foreign_unit, _descriptions(table, column))), None)


def _closest(name: str, names: Sequence[str]) -> list[str]:
    """Those that match, or else those that contain the name as whole words."""
    phrase = f" {_phrase(name)} "
    return matching(name, names) or [each for each in names if key(name) and phrase in f" {_phrase(each)} "]


def _phrase(name: str) -> str:
    return " ".join(words(name))


def _numeric_columns(table: Table, clock: Clock) -> list[str]:
    numeric = [name for name in table.columns if name not in clock.columns and table.is_numeric(name)]
    numeric = [name for name in numeric if not (_names_device(name) and _ID_WORDS & set(words(name)))]
    measured = [name for name in numeric if not (_BOOKKEEPING.fullmatch(key(name)) or is_calendar_part(name))]
    return measured or numeric


def _only_supply_column(table: Table, clock: Clock) -> str:
    numeric = _numeric_columns(table, clock)
    if not numeric:
        raise table.error(f"there is no column of numbers beside the times, among {listing(table.columns)}")
    if len(numeric) == 1:
        return numeric[0]
    stated = [name for name in numeric if _stated_unit(table, name)]
    other = [name for name in numeric if _foreign(table, name) or _NOT_ENERGY.search(_phrase(name))]
    found = [name for name in numeric if (name in stated or name not in other)]
    found = [name for name in found if not _DEMAND.search(_phrase(name))]
    if any("ac" in words(name) for name in found):
        found = [name for name in found if "dc" not in words(name)]
    if set(stated) & set(found):
        found = [name for name in found if name in stated or _SUPPLY.search(_phrase(name))]
    # Beside other columns that could hold energy, being left over is not enough.
    if len(found) != 1 or (set(stated) - set(found) and not _SUPPLY.search(_phrase(found[0]))):
        options = [name for name in numeric if name in stated + found] or numeric
        raise table.error(f"several columns hold numbers; pass --column with one of {listing(options)}{_ADD}")
    table.notes.assume(f"only {quoted(found[0])} looks like supply; for another column, pass --column")
    return found[0]


def _series(table: Table, clock: Clock) -> tuple[list[str], Ints]:
    """The series, and each row's, from the columns that name sensors or tell same-time rows apart."""
    cells = {name: table.cells[name] for name in table.columns if name not in clock.columns}
    times = np.where(np.isnan(clock.offset_s), clock.local_s, clock.local_s - clock.offset_s)
    coded = cache(lambda name: Cells(cells[name]).distinct())

    def distinct(columns: list[str]) -> int:
        """How many rows differ in their time or in these columns."""
        if (times[1:] > times[:-1]).all():
            return len(times)
        fields = [times, *(coded(name)[1] for name in columns)]
        order = np.lexsort(fields)
        return 1 + int(np.any([np.diff(field[order]) != 0 for field in fields], axis=0).sum())

    texts = [name for name in cells if not table.is_numeric(name)]
    # Numbers under a bare "Meter" or "Inverter" are its readings, not its name.
    devices = [name for name in filter(_names_device, cells) if name in texts or _ID_WORDS & set(words(name))]
    keys = [name for name in texts if key(name) in _SERIES_COLUMNS]
    keys += [name for name in devices if name not in keys and _take_turns(coded(name)[1], times)]
    # Blocks under repeated headers are one series, unless they give other readings for the same times.
    if table.blocks and distinct(list(cells)) > 1.05 * distinct([]):
        cells[""] = [f"block {n + 1}" for n in np.searchsorted(table.blocks, table.lines).tolist()]
        texts.append("")
    while (count := distinct(keys)) < 0.75 * len(table):
        unused = (name for name in cells if (name in texts or _names_device(name)) and name not in keys)
        labels = [name for name in unused if len(coded(name)[0]) <= len(table) / 2]
        labels.sort(key=lambda name: (key(name) in _UNIT_COLUMNS, name not in texts + devices))
        best = max(labels, key=lambda name: distinct([*keys, name]), default=None)
        if best is None or distinct([*keys, best]) < 1.25 * count:
            break
        keys.append(best)
    keys = [name for name in keys if len(coded(name)[0]) > 1] or keys[:1]
    if len(keys) > 1:
        return Cells([" / ".join(row) for row in zip(*map(cells.get, keys), strict=True)]).distinct()
    return coded(keys[0]) if keys else ([], np.broadcast_to(0, len(table)))


def _names_device(name: str) -> bool:
    named = set(words(name))
    return bool(named) and named <= _DEVICE_WORDS | _ID_WORDS


def _take_turns(codes: Ints, times: Floats) -> bool:
    """Whether a few labels alternate through time, which a device and its replacement do not."""
    count = int(codes.max()) + 1
    few = 1 < count <= min(len(codes) / 2, 1000)
    return few and int(np.count_nonzero(np.diff(codes[np.argsort(times, kind="stable")]))) > count


def _one_series(table: Table, clock: Clock, series: str | None, names: list[str], codes: Ints) -> str:
    if not names:
        raise InputError(f"{table.source} holds a single series; leave out --series")
    if series is not None:
        found = _closest(series, names)
    elif len(columns := _numeric_columns(table, clock)) == 1 and names_usage(columns[0]):
        values = table.quantities(columns[0])[0]
        found = [names[code] for code in np.setdiff1d(codes[values < 0], codes[values > 0])]
    else:
        found = [name for name in names if not _DEMAND.search(_phrase(name))]
        found = found if all(_SUPPLY.search(name.lower()) for name in found) else []
    if len(found) != 1:
        options = listing(found if series and found else names)
        raise table.error(f"there are several series; pass --series with one of {options}{_ADD}")
    if series is None:
        table.notes.assume(f"only {quoted(found[0])} looks like supply; for another series, pass --series")
    return found[0]


def names_usage(column: str) -> bool:
    """Usage that is never above zero is how a utility shows what it was sent."""
    return bool(re.search(r"(?i)usage|consum|consom|verbr", column))
