import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from thinkwatt.api.telemetry.failures import Failure
from thinkwatt.api.telemetry.payload import parse


@pytest.mark.parametrize(
    ("payload", "field", "number"),
    [
        (b"4200", None, 4200),
        (b" +4.2e3\r\n", None, 4200),
        (b'"-3.5"', None, -3.5),
        (b'\xef\xbb\xbf{"value": "17"}', "value", 17),
        (b'{"ENERGY": {"Power": [5, 6]}}', "ENERGY.Power.1", 6),
        (b'{"switch:0": {"apower": 8}}', "switch:0.apower", 8),
        (b'{"1": 0, "1.8.0": {"value": 9}}', "1.8.0.value", 9),
    ],
)
def test_the_number_is_found(payload, field, number):
    assert parse(payload, field, None) == (number, None)


@pytest.mark.parametrize("written", [1_780_000_000, 1_780_000_000_000, "1780000000"])
def test_a_numeric_time_is_seconds_or_milliseconds(written):
    assert parse(json.dumps({"w": 1, "t": written}).encode(), "w", "t") == (1, 1_780_000_000)


@pytest.mark.parametrize(
    ("payload", "field", "reason", "words"),
    [
        (b"unavailable", None, "no_value", "unavailable"),
        (b"Unknown", "w", "no_value", "Unknown"),
        (b"", "w", "no_value", "the message is ''"),
        (b'{"w": null}', "w", "no_value", "field 'w' is None"),
        (b'{"W": 1}', "w", "no_value", "its keys are ['W']"),
        (b"[" * 100_000, "w", "no_value", "is it JSON?"),
        (b'{"w": true}', "w", "bad_value", "not a number"),
        (b"4,2", None, "bad_value", "not a number"),
        (b"\xff\x00\nERROR", None, "bad_value", "\\nERROR"),
        (b'{"w": 1, "wifi": "secret"}', None, "bad_value", "has the keys ['w', 'wifi'];"),
        (b" " * 300_000, None, "bad_value", "over 256 KiB"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_message_without_a_number_says_why(payload, field, reason, words):
    with pytest.raises(Failure) as caught:
        parse(payload, field, None)
    assert caught.value.reason == reason
    assert words in str(caught.value)


KEYS = st.sampled_from(["a", "0", "a.a", "t"])
DOCUMENTS = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(KEYS, inner),
    max_leaves=6,
)


@given(
    st.binary() | DOCUMENTS.map(lambda each: json.dumps(each).encode()), st.none() | KEYS, st.none() | KEYS
)
def test_any_message_gives_a_number_or_one_line_for_the_log(payload, field, time_field):
    try:
        outcome = parse(payload, field, time_field)[0]
    except Failure as failure:
        outcome = str(failure)
    assert isinstance(outcome, float) or (outcome.isprintable() and len(outcome) < 400)
