"""The site file's `[[sources]]` tables."""

from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from thinkwatt.config.table import Name, Positive, Table

_PREFIXES = {"": 1.0, "k": 1e3, "M": 1e6}
_WATTS = {f"{prefix}W": size for prefix, size in _PREFIXES.items()}
_JOULES = {
    prefix + base: size * joules
    for base, joules in {"Wh": 3600.0, "J": 1.0}.items()
    for prefix, size in _PREFIXES.items()
} | {"Wmin": 60.0, "mJ": 1e-3}
_SHARES = {"%": 0.01, "ratio": 1.0}
_UNITS = {"power": _WATTS, "counter": _JOULES, "energy": _JOULES, "battery": _JOULES | _SHARES}

_PROTOCOLS = {"http": "Prometheus", "https": "Prometheus", "mqtt": "MQTT", "mqtts": "MQTT"}
_KEEPALIVE_KEYS = ("keepalive_payload", "keepalive_interval_s")
_OWN_KEYS = {
    "Prometheus": ("query", "token", "token_file"),
    "MQTT": ("topic", "field", "time_field", "keepalive_topic"),
}
# These also describe a source whose readings are posted.
_LEDGER_KEYS = {"name", "rated_power_w", "measures", "stale_after_s"}

_Text = Annotated[str, Field(min_length=1, max_length=1000)]
_Secret = Annotated[SecretStr, Field(min_length=1, max_length=16_384)]


class SourceTable(Table):
    """A meter that the ledger waits for from the start. With a `url`, the service fetches its readings."""

    name: Name
    rated_power_w: Positive | None = None
    url: _Text | None = None
    kind: Literal["power", "counter", "energy", "battery"] | None = None
    unit: Name | None = None
    scale: Annotated[float, Field(ge=-1e12, le=1e12)] = 1.0
    capacity_j: Positive | None = None
    interval_s: Annotated[int, Field(ge=1, le=86_400)] = 15
    max_age_s: Annotated[float, Field(ge=1, le=172_800)] = 120.0
    query: Annotated[str, Field(min_length=1, max_length=16_384)] | None = None
    topic: _Text | None = None
    field: _Text | None = None
    time_field: _Text | None = None
    username: _Text | None = None
    password: _Secret | None = None
    password_file: Path | None = None
    token: _Secret | None = None
    token_file: Path | None = None
    ca_file: Path | None = None
    measures: Literal["supply", "load", "grid"] = "supply"
    stale_after_s: Annotated[float, Field(ge=1, le=172_800)] | None = None
    keepalive_topic: _Text | None = None
    keepalive_payload: Annotated[str, Field(max_length=1000)] = ""
    keepalive_interval_s: Annotated[float, Field(ge=1, le=86_400)] = 30.0

    @property
    def factor(self) -> float:
        """From the meter's number to watts for a power, and to joules for the rest."""
        return _UNITS[self.kind or ""][self.unit or ""] * self.scale * (self.capacity_j or 1.0)

    @field_validator("url")
    @classmethod
    def _plain_url(cls, url: str | None) -> str | None:
        """No message repeats the URL, in case it does hold a password."""
        if url is None:
            return None
        if "@" in url or "?" in url or "#" in url:
            raise ValueError("it cannot hold @, ? or #; credentials go in username and password, or token")
        try:
            parts = urlsplit(url)
            valid = parts.scheme in _PROTOCOLS and (parts.hostname or "").encode("idna") and parts.port != 0
        except ValueError:
            valid = False
        if not valid or " " in url or not url.isprintable():
            raise ValueError("give http:// or https:// for Prometheus, mqtt:// or mqtts://, then HOST[:PORT]")
        if _PROTOCOLS[parts.scheme] == "MQTT" and parts.path.strip("/"):
            raise ValueError("an MQTT url has no path; the topic goes in `topic`")
        return url

    @field_validator("topic")
    @classmethod
    def _one_topic(cls, topic: str | None) -> str | None:
        if set(topic or "") & set("+#\0"):
            raise ValueError("a wildcard would mix meters; give each meter a source with its own topic")
        return topic

    @field_validator("keepalive_topic")
    @classmethod
    def _can_be_published_to(cls, topic: str | None) -> str | None:
        if set(topic or "") & set("+#\0"):
            raise ValueError("a message cannot be published to a wildcard; give one topic")
        return topic

    @model_validator(mode="after")
    def _can_be_collected(self) -> Self:
        if self.url is not None:
            scheme = urlsplit(self.url).scheme
            self._check_protocol(_PROTOCOLS[scheme])
            self._check_quantity()
            self._check_credentials(encrypted=scheme.endswith("s"))
        elif idle := list(self.model_dump(exclude=_LEDGER_KEYS, exclude_defaults=True)):
            raise ValueError(f"{idle[0]} needs a url, of a Prometheus server or an MQTT broker")
        return self

    def _check_protocol(self, protocol: str) -> None:
        for other, keys in _OWN_KEYS.items():
            for key in keys:
                if other != protocol and getattr(self, key) is not None:
                    raise ValueError(f"{key} is for {other}, but the url is that of {protocol}")
        if not (self.query or self.topic):
            raise ValueError(f"a source on {protocol} needs a {_OWN_KEYS[protocol][0]}")
        if self.time_field and not self.field:
            raise ValueError("time_field needs field, the place of the value in the same message")
        if not self.keepalive_topic and (
            idle := [key for key in _KEEPALIVE_KEYS if key in self.model_fields_set]
        ):
            raise ValueError(f"{idle[0]} needs keepalive_topic")
        if self.keepalive_topic and self.keepalive_topic == self.topic:
            raise ValueError(
                "keepalive_topic must differ from topic, or the service would read its own message"
            )

    def _check_quantity(self) -> None:
        if self.kind is None:
            raise ValueError(f"a source with a url needs a kind: {', '.join(_UNITS)}")
        if self.unit not in _UNITS[self.kind]:
            raise ValueError(f"the unit of kind {self.kind!r} must be one of {', '.join(_UNITS[self.kind])}")
        if (self.unit in _SHARES) != (self.capacity_j is not None):
            raise ValueError("capacity_j, this battery's full charge, goes with the units % and ratio")
        if self.kind == "battery" and self.measures != "supply":
            raise ValueError("kind 'battery' measures a charge; leave out measures")
        if self.scale == 0.0:
            raise ValueError("scale cannot be 0")
        if self.kind == "energy" and "interval_s" not in self.model_fields_set:
            raise ValueError("kind 'energy' needs interval_s, the time that each value covers")
        if self.kind == "energy" and self.topic and not self.time_field:
            raise ValueError("kind 'energy' on MQTT needs time_field, so that no interval counts twice")

    def _check_credentials(self, encrypted: bool) -> None:
        keys = ("password", "password_file", "token", "token_file")
        if sum(getattr(self, key) is not None for key in keys) > 1:
            raise ValueError(f"give at most one of {', '.join(keys)}")
        if (self.password or self.password_file) and not self.username:
            raise ValueError("a password needs a username")
        if (self.token or self.token_file) and self.username:
            raise ValueError("a token takes no username")
        if self.ca_file and not encrypted:
            raise ValueError("ca_file needs an https:// or mqtts:// url")
