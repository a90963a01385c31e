"""The site file's `[[signals]]` tables."""

import re
from pathlib import Path
from typing import Annotated, Any, Self
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

from pydantic import Field, SecretStr, field_validator, model_validator

from thinkwatt.config.presets import NEEDS_TOKEN, PRESETS, PROMETHEUS, REGIONS
from thinkwatt.config.table import Table, matching
from thinkwatt.config.tariff import RateTable, require_whole_week, tariff_points
from thinkwatt.energy.signals import Basis, Point, Signal

# To grams, or money, for a kWh. The first of each is the default.
UNITS: dict[Signal, dict[str, float]] = {
    "carbon": {"g/kWh": 1.0, "kg/MWh": 1.0, "kg/kWh": 1e3, "t/MWh": 1e3, "lb/MWh": 0.45359237},
    "price": {"per kWh": 1.0, "per MWh": 1e-3, "cents/kWh": 1e-2},
}
PLACEHOLDER = re.compile(r"\{(\w*)\}")
_OWN_PLACEHOLDERS = ("region", "product", "query")
_TIME_PLACEHOLDERS = ("start", "end", "start_s", "end_s", "start_ms", "end_ms", "now_s")
_TARIFF_KEYS = {"signal", "tariff", "timezone", "unit", "scale", "add", "basis", "currency"}

Currency = Annotated[str, matching(r"^[A-Z]{3}$", "use a code of three capital letters, such as EUR")]
_Text = Annotated[str, Field(min_length=1, max_length=2000)]
_Word = Annotated[
    str,
    matching(
        r"^[A-Za-z0-9_-]{1,100}$", "use 1 to 100 letters without accents, digits, hyphens or underscores"
    ),
]
_Secret = Annotated[SecretStr, Field(min_length=1, max_length=16_384)]
_Number = Annotated[float, Field(ge=-1e9, le=1e9)]


class SignalTable(Table):
    """Where the service gets a signal: a `preset`, a `tariff`, a PromQL `query`, or a `url` and a mapping."""

    signal: Signal
    preset: str | None = None
    region: _Word | None = None
    product: _Word | None = None
    tariff: Annotated[tuple[RateTable, ...], Field(max_length=200)] = ()
    timezone: _Text | None = None
    query: _Text | None = None
    url: _Text | None = Field(None, repr=False)
    path: Annotated[str, Field(max_length=2000)] = Field("", repr=False)
    rows: _Text | None = None
    start: _Text | None = None
    end: _Text | None = None
    value: _Text | None = None
    next: _Text | None = None
    step_s: Annotated[float, Field(ge=1, le=172_800)] = 3600.0
    interval_s: Annotated[float, Field(ge=1, le=86_400)] = 900.0
    unit: str | None = None
    scale: _Number = 1.0
    add: _Number = 0.0
    basis: Basis | None = None
    currency: Currency | None = None
    username: _Text | None = None
    password: _Secret | None = None
    password_file: Path | None = None
    token: _Secret | None = None
    token_file: Path | None = None
    token_header: _Word | None = None
    login_path: _Text | None = None
    login_token: _Text = "token"
    ca_file: Path | None = None

    def converted(self, number: float) -> float:
        """In grams, or money, for a kWh."""
        return number * UNITS[self.signal].get(self.unit or "", 1.0) * self.scale + self.add

    def tariff_points(self, start_s: float, end_s: float) -> list[Point]:
        points = tariff_points(self.tariff, ZoneInfo(self.timezone or "UTC"), start_s, end_s)
        return [Point(each.start, each.end, self.converted(each.value)) for each in points]

    @model_validator(mode="before")
    @classmethod
    def _filled_in(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        if (name := table.get("preset")) is None:
            return PROMETHEUS | table if table.get("query") else table
        if not isinstance(name, str) or name not in PRESETS:
            raise ValueError(f"preset must be one of {', '.join(PRESETS)}")
        if table.get("signal", signal := PRESETS[name]["signal"]) != signal:
            raise ValueError(f"the preset {name!r} gives the signal {signal!r}")
        return PRESETS[name] | table

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        try:
            ZoneInfo(name or "UTC")
        except (KeyError, ValueError, OSError):
            raise ValueError(f"there is no zone {name!r}; write it like Europe/Berlin") from None
        return name

    @field_validator("rows", "start", "end", "value", "next", "login_token")
    @classmethod
    def _is_jmespath(cls, expression: str | None) -> str | None:
        import jmespath

        try:
            jmespath.compile(expression or "@")
        except (ValueError, RecursionError) as error:
            raise ValueError(f"it is not a JMESPath expression: {str(error).splitlines()[0]}") from None
        return expression

    @model_validator(mode="after")
    def _can_be_collected(self) -> Self:
        if self.unit not in (None, *UNITS[self.signal]):
            raise ValueError(f"the unit of {self.signal} must be one of {', '.join(UNITS[self.signal])}")
        if self.currency if self.signal == "carbon" else self.basis:
            raise ValueError("basis goes with carbon, and currency with price")
        if self.tariff:
            self._check_tariff()
        elif self.url is None:
            raise ValueError("give a preset, a tariff, or a url; a signal that is posted needs no table")
        else:
            self._check_url(self.url)
            self._check_credentials()
            if absent := [key for key in ("rows", "start", "value") if getattr(self, key) is None]:
                raise ValueError(f"a url needs a PromQL query, or else {', '.join(absent)} in JMESPath")
        return self

    def _check_tariff(self) -> None:
        if idle := sorted(self.model_dump(exclude=_TARIFF_KEYS, exclude_defaults=True)):
            raise ValueError(f"a tariff is not fetched, so it takes no {idle[0]}")
        if self.timezone is None:
            raise ValueError("a tariff is in local time, so it needs a timezone such as Europe/Berlin")
        require_whole_week(self.tariff)
        if self.signal == "carbon" and min(self.converted(rate.value) for rate in self.tariff) < 0.0:
            raise ValueError("a carbon intensity cannot be negative")

    def _check_url(self, url: str) -> None:
        """No message repeats the URL, in case it holds a key."""
        for name in PLACEHOLDER.findall(url + self.path):
            if name not in _OWN_PLACEHOLDERS + _TIME_PLACEHOLDERS:
                known = ", ".join(_OWN_PLACEHOLDERS + _TIME_PLACEHOLDERS)
                raise ValueError(f"the url has an unknown placeholder; they are {known}")
            if name in _OWN_PLACEHOLDERS and getattr(self, name) is None:
                raise ValueError(f"{self.preset or 'the url'} needs a {name}")
        if self.region and (regions := REGIONS.get(self.preset or "")) and self.region not in regions:
            raise ValueError(f"the region of {self.preset} must be one of {', '.join(regions)}")
        try:
            parts = urlsplit(PLACEHOLDER.sub("0", url))
            host = (parts.hostname or "").encode("idna")
            valid = parts.scheme in ("http", "https") and host and parts.port != 0 and "@" not in parts.netloc
        except ValueError:
            valid = False
        if not valid or " " in url or not (url + self.path).isprintable():
            raise ValueError("url: give http:// or https://, then HOST[:PORT], with no user or password")
        if not all(path.startswith("/") for path in (self.path, self.login_path) if path):
            raise ValueError("path and login_path must begin with /")

    def _check_credentials(self) -> None:
        keys = ("password", "password_file", "token", "token_file")
        if sum(getattr(self, key) is not None for key in keys) > 1:
            raise ValueError(f"give at most one of {', '.join(keys)}")
        has_password = bool(self.password or self.password_file)
        if has_password != bool(self.username):
            raise ValueError("a username and a password go together")
        if self.login_path and not has_password:
            raise ValueError(f"{self.preset or 'login_path'} needs a username and a password")
        if self.preset in NEEDS_TOKEN and not (self.token or self.token_file):
            raise ValueError(f"{self.preset} needs a token or a token_file")
