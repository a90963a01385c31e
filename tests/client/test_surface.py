import inspect
import subprocess
import sys
import tomllib
from dataclasses import fields

import pytest

import thinkwatt_client
from tests.support.parts import ROOT
from thinkwatt.api import requests, responses
from thinkwatt.api.saving import SavingStatus
from thinkwatt.api.servers import ServerEntry
from thinkwatt.api.signals.report import GridStatus, SignalStatus
from thinkwatt_client import AsyncClient, Client, Decision, Reading, Report, Task
from thinkwatt_client import responses as types


def test_the_public_names_are_these():
    assert set(thinkwatt_client.__all__) == {
        *("Client", "AsyncClient", "Run", "apply_decision", "usage_of"),
        *("Task", "Report", "Reading", "Decision", "Releases", "Status"),
        *("ClientError", "Unreachable", "TimedOut", "Refused", "Infeasible", "Unauthorized", "Busy"),
        "TaskFinished",
    }
    assert all(hasattr(thinkwatt_client, name) for name in thinkwatt_client.__all__)


def test_both_clients_take_the_same_arguments():
    def methods(client):
        return {
            name.replace("aclose", "close"): inspect.signature(method).parameters
            for name, method in vars(client).items()
            if not name.startswith("_")
        }

    assert methods(Client) == methods(AsyncClient)


def test_the_clients_types_name_every_field_of_the_api():
    assert Task.__annotations__.keys() >= requests.TaskRequest.model_fields.keys()
    assert Report.__annotations__.keys() >= requests.SettleRequest.model_fields.keys()
    assert Reading.__annotations__.keys() == requests.ReadingRequest.model_fields.keys()
    assert {each.name for each in fields(Decision)} >= {*responses.Quote.model_fields, "start_by_monotonic"}


@pytest.mark.parametrize(
    ("ours", "served"),
    [
        (types.Settlement, responses.Settlement),
        (types.Candidate, responses.Candidate),
        (types.Status, responses.Status),
        (types.GridStatus, GridStatus),
        (types.SignalStatus, SignalStatus),
        (types.SavingStatus, SavingStatus),
        (types.Server, ServerEntry),
    ],
)
def test_each_answers_type_has_the_fields_that_the_service_sends(ours, served):
    assert ours.__annotations__.keys() == served.model_fields.keys()


def test_it_imports_only_httpx_and_the_standard_library():
    code = (
        "import sys, httpx; before = set(sys.modules); import thinkwatt_client.gateway.desk;"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["thinkwatt_client"]


def test_the_client_is_released_with_the_service():
    whole, alone = (tomllib.loads((ROOT / each / "pyproject.toml").read_text()) for each in ("", "clients"))
    assert alone["project"]["version"] == whole["project"]["version"]
