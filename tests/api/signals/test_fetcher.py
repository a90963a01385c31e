"""Every table here has a stand-in's url in place of its preset's."""

import asyncio
import time
from base64 import b64encode
from datetime import datetime

import pytest

from tests.api.signals.stand_in import StandIn
from tests.support.prometheus import Prometheus
from thinkwatt.api.signals.fetcher import Fetcher, RateLimited
from thinkwatt.api.telemetry.failures import Failure
from thinkwatt.config.signals import SignalTable

NOON = 1_780_315_200  # 2026-06-01T12:00Z
OWN = {"signal": "price", "rows": "@", "start": "t", "value": "v"}


def fetch(server, fetcher=None, now=NOON, **table):
    """The points, with times in minutes from `now`."""
    fetcher = fetcher or Fetcher(SignalTable.model_validate(table | {"url": server.url}))
    points = asyncio.run(fetcher.fetch(now))
    return [((each.start - now) / 60, (each.end - now) / 60, round(each.value, 6)) for each in points]


def test_electricity_maps():
    rows = [
        {"datetime": f"2026-06-01T{hour}:00:00.000Z", "carbonIntensity": value}
        for hour, value in ((12, 326), (13, None), (14, 297))
    ]
    with StandIn(lambda _, headers: {"forecast": rows} if headers["auth-token"] == "k" else (401, {})) as it:
        assert fetch(it, preset="electricity-maps", region="DE", token="k") == [(0, 60, 326), (120, 180, 297)]
    assert it.asked == ["/v3/carbon-intensity/forecast?zone=DE"]


def test_watttime_logs_in_again_only_when_its_token_has_expired():
    valid = ["first"]
    rows = [{"point_time": f"2026-06-01T12:0{minute}:00+00:00", "value": 1000} for minute in (0, 5)]

    def answer(path, headers):
        if path == "/login":
            is_me = headers["Authorization"] == f"Basic {b64encode(b'me:pw').decode()}"
            return {"token": valid[0]} if is_me else (403, {})
        return {"data": rows} if headers["Authorization"] == f"Bearer {valid[0]}" else (401, {})

    with StandIn(answer) as it:
        keys = {"preset": "watttime", "region": "CAISO_NORTH", "username": "me", "password": "pw"}
        table = SignalTable.model_validate(keys | {"url": it.url})
        fetcher = Fetcher(table)
        for valid[0] in ("first", "first", "second"):
            assert fetch(it, fetcher) == [(0, 5, 453.59237), (5, 10, 453.59237)]
    data = "/v3/forecast?region=CAISO_NORTH&signal_type=co2_moer"
    assert (it.asked, table.basis) == (["/login", data, data, data, "/login", data], "marginal")


def test_neso_prefers_the_actual_even_when_it_is_zero():
    rows = [
        {"from": "2026-06-01T11:30Z", "to": "2026-06-01T12:00Z", "intensity": {"forecast": 9, "actual": 0}},
        {
            "from": "2026-06-01T12:00Z",
            "to": "2026-06-01T12:30Z",
            "intensity": {"forecast": 80, "actual": None},
        },
    ]
    with StandIn(lambda *_: {"data": rows}) as it:
        assert fetch(it, preset="neso") == [(-30, 0, 0), (0, 30, 80)]
    assert it.asked == ["/intensity/2026-05-31T12:00Z/2026-06-03T12:00Z"]


def test_energy_charts_with_a_change_of_step_a_null_and_a_negative_price():
    answer = {"unix_seconds": [NOON + 60 * m for m in (0, 60, 75, 90)], "price": [80.5, None, -12, 3]}
    with StandIn(lambda *_: answer) as it:
        points = fetch(it, preset="energy-charts", region="DE-LU")
    assert points == [(0, 60, 0.0805), (75, 90, -0.012), (90, 105, 0.003)]
    assert it.asked == [f"/price?bzn=DE-LU&start={NOON - 86_400}&end={NOON + 172_800}"]


def test_awattar_with_tax_and_fees():
    row = {"start_timestamp": NOON * 1000, "end_timestamp": (NOON + 3600) * 1000, "marketprice": 100}
    with StandIn(lambda *_: {"data": [row]}) as it:
        assert fetch(it, preset="awattar", region="at", scale=1.2, add=0.05) == [(0, 60, 0.17)]
    assert it.asked == [f"/v1/marketdata?start={NOON - 86_400}000&end={NOON + 172_800}000"]


def test_octopus_pages_from_the_newest_and_may_leave_a_rate_open():
    def answer(path, _):
        if "page=2" in path:
            row = {"valid_from": "2026-06-01T12:00:00Z", "valid_to": "2026-06-01T12:30:00Z"}
            return {"next": None, "results": [row | {"value_inc_vat": -2.1}]}
        row = {"valid_from": "2026-06-01T13:30:00+01:00", "valid_to": None}
        rates = {"DIRECT_DEBIT": 24.5, "NON_DIRECT_DEBIT": 26}
        rows = [row | {"value_inc_vat": rate, "payment_method": method} for method, rate in rates.items()]
        return {"next": f"{it.url}{path}&page=2", "results": rows}

    with StandIn(answer) as it:
        assert fetch(it, preset="octopus", product="AGILE", region="C") == [
            (0, 30, -0.021),
            (30, 2880, 0.245),
        ]
    assert it.asked[0].startswith("/v1/products/AGILE/electricity-tariffs/E-1R-AGILE-C/standard-unit-rates/?")


def test_local_times_pass_the_repeated_hour_in_order():
    rows = [{"t": f"2026-10-25 0{hour}:00", "v": v} for v, hour in enumerate((1, 2, 2, 3))]
    first = datetime.fromisoformat("2026-10-24T23:00Z").timestamp()
    with StandIn(lambda *_: rows) as it:
        points = fetch(it, now=first, **OWN, timezone="Europe/Berlin")
    assert points == [(60 * n, 60 * n + 60, n) for n in range(4)]


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        ((401, {}), "check the credentials"),
        ((500, {}), "answered 500"),
        ((302, {"Location": "/hunter2"}), "answered 302"),
        (b"<html>hunter2", "not JSON"),
        pytest.param(b"[" * 100_000, "not JSON", id="deep"),
        ({"error": "hunter2"}, "rows gives no list"),
        ([], "has no value"),
        ([{"t": "hunter2", "v": 1}], "not an ISO 8601 time"),
        ([{"t": "2026-06-01T12:00", "v": 1}], "set timezone"),
        ([{"v": 1}], "gives no time"),
        ([{"t": NOON, "v": "hunter2"}], "other than a number"),
        ([{"t": NOON, "v": "Inf"}], "is no price"),
        ([{"t": NOON, "v": 1}, {"t": NOON, "v": 2}], "several values for one time"),
    ],
)
def test_a_bad_answer_is_named_and_no_secret_is(answer, words):
    with StandIn(lambda *_: answer) as it, pytest.raises(Failure, match=words) as caught:
        fetch(it, **OWN, path="/?key=hunter2", token="hunter2")
    assert "hunter2" not in str(caught.value)


def test_one_unusable_value_is_a_gap_and_does_not_cost_the_other_rows():
    rows = [{"t": NOON + 3600 * hour, "v": value} for hour, value in enumerate((300, -3, "n/a", 200))]
    with StandIn(lambda *_: rows) as it:
        fetcher = Fetcher(SignalTable.model_validate(OWN | {"signal": "carbon", "url": it.url}))
        assert fetch(it, fetcher) == [(0, 60, 300), (180, 240, 200)]
    assert [each.reason for each in fetcher.skipped] == ["bad_value"] * 2


def test_a_token_does_not_follow_a_page_to_another_server():
    with StandIn(lambda *_: {}) as other, StandIn(lambda *_: {"rows": [], "next": other.url}) as it:
        table = OWN | {"rows": "rows", "next": "next", "token": "k"}
        with pytest.raises(Failure, match="was not fetched"):
            fetch(it, **table)
        it.answer = lambda *_: {"rows": [], "next": "/again"}
        with pytest.raises(Failure, match="over 50 pages"):
            fetch(it, **table)
    assert other.asked == []


def test_a_rate_limit_says_how_long_to_wait():
    with StandIn(lambda *_: (429, {"Retry-After": "120"})) as it, pytest.raises(RateLimited) as caught:
        fetch(it, **OWN)
    assert caught.value.wait_s == 120


def test_a_query_reads_the_last_day_from_prometheus_and_covers_the_present(tmp_path):
    with Prometheus(tmp_path, {}) as prometheus:
        points = fetch(prometheus, now=time.time(), signal="carbon", query="vector(200) + 50")
    assert {value for *_, value in points} == {250}
    assert points[0][0] <= -1440
    assert points[-1][0] >= -1.02
    assert points[-1][1] > 4
