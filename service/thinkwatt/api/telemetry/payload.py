"""The number and the time in an MQTT message."""

import json

from thinkwatt.api.telemetry.failures import Failure, quoted

_MAX_BYTES = 256 * 2**10
# What Home Assistant, ESPHome, openHAB and others publish for a sensor with nothing to say.
_NO_VALUE = {"", "unavailable", "unknown", "offline", "none", "null", "undef", "nan"}
# As seconds, this is the year 5138; as milliseconds, 1973.
_MILLISECONDS_FROM = 1e11
_ABSENT = object()


def parse(payload: bytes, field: str | None, time_field: str | None) -> tuple[float, float | str | None]:
    """With no `field`, the whole payload is the number. A time is Unix seconds, or text yet to be checked."""
    if len(payload) > _MAX_BYTES:
        raise Failure("bad_value", f"the message is over {_MAX_BYTES // 2**10} KiB")
    text = payload.decode("utf-8-sig", errors="replace")
    try:
        document = json.loads(text, parse_int=float)
    except (ValueError, RecursionError):
        document = text
    if field is None:
        return _number(document, "the message"), None
    _require_value(document, "the message")
    number = _number(_member(document, field), f"field {field!r}")
    if time_field is None:
        return number, None
    moment = _member(document, time_field)
    if isinstance(moment, str) and ":" in moment:
        return number, moment
    at = _number(moment, f"time_field {time_field!r}")
    return number, at / 1000.0 if at >= _MILLISECONDS_FROM else at


def _member(document: object, path: str) -> object:
    found = _find(document, path)
    if found is _ABSENT:
        has = f"its keys are {quoted(list(document))}" if isinstance(document, dict) else "is it JSON?"
        raise Failure("no_value", f"the message has no {path!r}; {has}")
    return found


def _find(node: object, path: str) -> object:
    """Dots part the keys and list positions of a path, but a key may hold dots too."""
    if isinstance(node, list):
        node = {str(index): each for index, each in enumerate(node)}
    if not isinstance(node, dict):
        return _ABSENT
    if path in node:
        return node[path]
    for key, child in node.items():
        if path.startswith(f"{key}.") and (found := _find(child, path[len(key) + 1 :])) is not _ABSENT:
            return found
    return _ABSENT


def _require_value(value: object, what: str) -> None:
    if value is None or (isinstance(value, str) and value.strip().lower() in _NO_VALUE):
        raise Failure("no_value", f"{what} is {quoted(value)}")


def _number(value: object, what: str) -> float:
    _require_value(value, what)
    if isinstance(value, dict | list):
        # A device's whole state can hold its secrets, so only keys are shown.
        shape = f"has the keys {quoted(list(value))}" if isinstance(value, dict) else "is a list"
        raise Failure("bad_value", f"{what} {shape}; give the path to one number in it")
    try:
        if isinstance(value, float | str):
            return float(value)
    except ValueError:
        pass
    raise Failure("bad_value", f"{what} is not a number: {quoted(str(value)[:20])}")
