"""Units of power and energy, and where headers keep them."""

import re
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Unit:
    """`factor` converts to watts for a power, and to joules for an energy."""

    symbol: str
    factor: float
    is_power: bool


_PREFIXES = {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}
_UNITS = {
    (prefix + base).lower(): Unit(prefix + base, scale * factor, base == "W")
    for prefix, scale in _PREFIXES.items()
    for base, factor in {"W": 1.0, "Wh": 3600.0, "J": 1.0}.items()
} | {"wmin": Unit("Wmin", 60.0, False), "ws": Unit("J", 1.0, False)}
_MILLI = {"mW": Unit("mW", 1e-3, True), "mWh": Unit("mWh", 3.6, False), "mJ": Unit("mJ", 1e-3, False)}
_SPELLED = {"kilo": "k", "mega": "m", "giga": "g", "watts?": "w", "hours?|hrs?|stunden?": "h", "joules?": "j"}

_BRACKETED = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_FOREIGN = re.compile(
    r"%|°.?|deg ?[cf]?|[mk]?[va]|hz|[km]?(va|var)h?|ah|[km]?wp|ohms?|m|m3|m³|km/h|m/s|h?pa|kg|t|eur|usd|€|\$"
    r"|.*/ ?(m\^?[2²]|[km]?w[ph]?)",
    re.IGNORECASE,
)
_PER_INTERVAL = re.compile(r"(?<=[hj])(/|per)(\d*min|day|d|tag|month|interval|period|hh)$")


def parse_unit(text: str) -> Unit | None:
    """Case is ignored, so `mw` is a megawatt; only the exact spellings mW, mWh and mJ mean milli."""
    text = re.sub(r"[\s·*_()\[\]-]", "", text)
    if text in _MILLI:
        return _MILLI[text]
    text = text.lower()
    for spelled, short in _SPELLED.items():
        text = re.sub(spelled, short, text)
    text = re.sub(r"(?<=[wh])(ac|dc|el?)$", "", _PER_INTERVAL.sub("", text))
    return _UNITS.get(text.removesuffix("h/h"))


def unit_in_name(name: str) -> Unit | None:
    name = _without_phase(name)
    for inside in _BRACKETED.findall(name):
        if unit := parse_unit(inside):
            return unit
    if foreign_unit(name):
        return None
    spaced = re.sub(r"(?<=[a-z]{2})(?=[kMG]W|(?<![k])[A-Z])", " ", name)
    tokens = re.findall(r"[^\W_]+", spaced)
    for index in reversed(range(len(tokens))):
        token = tokens[index]
        # A lone letter inside a name is a phase or a compass point, and 10 kW there is a rating.
        lone = len(token) == 1 and index < len(tokens) - 1
        rating = index > 0 and re.search(rf"(^|[\s(])[\d.,]+ {re.escape(token)}\b", spaced)
        if lone or rating or token.lower() == "ws":
            continue
        prefixed = index > 0 and tokens[index - 1].lower() in ("kilo", "mega", "giga")
        start = index - 1 if prefixed else index
        for end in (index + 2, index + 1):
            if unit := parse_unit("".join(tokens[start:end])):
                return unit
    return None


def foreign_unit(name: str) -> str | None:
    """A unit in the name that is neither power nor energy, such as V or W/m2."""
    candidates: list[str] = _BRACKETED.findall(_without_phase(name))
    candidates += re.findall(
        r"(?i)w?h?(?:/|[ _]per[ _]|_)(?:m\^?[2²]|kwp)\b|(?:eur|usd|ct|[€$£g]) ?/ ?[km]wh\b", name
    )
    for inside in candidates:
        if _FOREIGN.fullmatch(re.sub(r"[ _]per[ _]|_", "/", inside.strip())):
            return inside.strip()
    return None


def _without_phase(name: str) -> str:
    """Beside a word for power or energy, (A) is a phase and not amperes. So are V and W beside a unit."""
    unit, phase = r"(?<![^\W_])(?<!\d )(?i:[km]wh?|wh)", r"(?i:phase.)?(?<![^\W_])[VW](?![^\W_])"
    name = re.sub(rf"({unit}[)\]]?)[ _(\[]+{phase}[)\]]?|[(\[]{phase}[)\]](?= ?[(\[]?{unit}\b)", r"\1", name)
    electric = re.search(r"(?i)power|energ|leistung|\b[km]?wh\b|\b[km]w\b", name)
    return re.sub(r"[(\[]A[)\]]", "", name) if electric and "current" not in name.lower() else name


def is_unit(cell: str) -> bool:
    bare = cell.strip("()[] ")
    return bool(parse_unit(bare) or _FOREIGN.fullmatch(bare))


def without_unit(name: str) -> str:
    """`Wind Onshore [MWh] Originalauflösungen` and `wind_onshore_mwh` both name Wind Onshore."""
    head = re.split(r"(?<=.)[(\[{]", name, maxsplit=1)[0].strip()
    match = re.fullmatch(r"(.+?)(?:[ _]in)?[ _/,-]+([A-Za-z]+)", head)
    return match[1] if match and parse_unit(match[2]) else head
