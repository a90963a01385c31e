import subprocess
import sys

import pytest
import tomlkit

from thinkwatt.config.load import parse_site_file
from thinkwatt.errors import InputError

POLLED = {"url": "http://127.0.0.1:9090", "query": "solar", "kind": "power", "unit": "W"}
HEARD = {"url": "mqtt://127.0.0.1", "topic": "solar", "kind": "power", "unit": "W"}


def load(keys):
    table = {key: value for key, value in keys.items() if value is not None}
    return parse_site_file(tomlkit.dumps({"sources": [{"name": "roof", **table}]}), "site.toml", {}).sources[
        0
    ]


@pytest.mark.parametrize(
    ("keys", "factor"),
    [
        ({"unit": "kW", "scale": -1}, -1000),
        ({"kind": "counter", "unit": "kWh"}, 3.6e6),
        ({"kind": "counter", "unit": "Wmin"}, 60),
        ({"kind": "counter", "unit": "mJ"}, 1e-3),
        ({"kind": "energy", "unit": "MJ", "interval_s": 60}, 1e6),
        ({"kind": "battery", "unit": "%", "capacity_j": 3.6e7}, 3.6e5),
    ],
)
def test_units_convert_to_watts_and_joules(keys, factor):
    assert load(POLLED | keys).factor == pytest.approx(factor)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (POLLED | {"url": None}, "needs a url"),
        (POLLED | {"url": "127.0.0.1:9090"}, "give http://"),
        (POLLED | {"url": "http://127.0.0.1:99999"}, "give http://"),
        (POLLED | {"url": "http://"}, "give http://"),
        (POLLED | {"url": "http://me:s3cret@127.0.0.1"}, "credentials go in username and password"),
        (POLLED | {"query": None}, "needs a query"),
        (POLLED | {"topic": "solar"}, "topic is for MQTT"),
        (POLLED | {"kind": None}, "needs a kind: power, counter, energy, battery"),
        (POLLED | {"unit": "kWh"}, "must be one of W, kW, MW"),
        (POLLED | {"kind": "battery", "unit": "%"}, "capacity_j"),
        (POLLED | {"kind": "energy", "unit": "Wh"}, "needs interval_s"),
        (POLLED | {"scale": 0}, "scale cannot be 0"),
        (POLLED | {"password": "s3cret"}, "needs a username"),
        (POLLED | {"token": "s3cret", "token_file": "token"}, "at most one of"),
        (POLLED | {"ca_file": "ca.crt"}, "needs an https://"),
        (HEARD | {"url": "mqtt://127.0.0.1/solar"}, "has no path"),
        (HEARD | {"topic": "solar/+"}, "wildcard"),
        (HEARD | {"keepalive_topic": "R/#"}, "wildcard"),
        (HEARD | {"keepalive_topic": "solar"}, "must differ from topic"),
        (HEARD | {"keepalive_interval_s": 10}, "needs keepalive_topic"),
        (POLLED | {"keepalive_topic": "R/1"}, "keepalive_topic is for MQTT"),
        (POLLED | {"kind": "battery", "unit": "Wh", "measures": "load"}, "leave out measures"),
        (POLLED | {"measures": "export"}, "'supply', 'load' or 'grid'"),
        (HEARD | {"token": "s3cret"}, "token is for Prometheus"),
        (HEARD | {"time_field": "t"}, "time_field needs field"),
        (HEARD | {"kind": "energy", "unit": "Wh", "interval_s": 60}, "needs time_field"),
    ],
)
def test_a_source_that_cannot_work_is_refused_without_its_secrets(keys, words):
    with pytest.raises(InputError) as caught:
        load(keys)
    assert "sources[0]" in str(caught.value)
    assert words in str(caught.value)
    assert "s3cret" not in str(caught.value)


def test_the_service_starts_without_the_collectors_libraries():
    check = "import sys, thinkwatt.api.server; print(sorted({'httpx', 'paho'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", check], text=True) == "[]\n"
