"""What users may rely on, as it stands now.

`python -m tests.contract.surface` records it, after the tests have shown that nothing was lost.
"""

import inspect
import json
import re
from pathlib import Path
from tempfile import TemporaryDirectory

import typer.main
from prometheus_client.parser import text_string_to_metric_families

import thinkwatt_client
from tests.support.core import round_site
from tests.support.service import Service
from thinkwatt.api.problems import STATUS_BY_CODE
from thinkwatt.cli.main import app
from thinkwatt.config.site_file import SiteFile

HERE = Path(__file__).parent
# A released spec stays as it is: after a release, count this name up.
LATEST_SPEC = HERE / "openapi-2.json"


def served(folder):
    """The OpenAPI spec and the metrics of a site that has had a little of everything."""
    with Service(folder, round_site("battery_capacity_j = 1e4"), "replay") as service:
        task = {"id": "a", "task_class": "quiz", "deadline_s": 60, "tolerance": 0.1, "at": 0}
        service.post("/v1/dispatch", task)
        service.post("/v1/tasks/a/settle", {"tokens": 900, "correct": True})
        service.post("/v1/harvest", [{"source": "s", "at": 10 * n, "power_w": n % 7} for n in range(400)])
        families = text_string_to_metric_families(service.http.get("/metrics").text)
        metrics = [
            " ".join([family.type, family.name, *sorted({key for s in family.samples for key in s.labels})])
            for family in families
            if family.name.startswith("thinkwatt_")
        ]
        return service.get("/openapi.json"), sorted(metrics)


def names():
    """One line for each flag, site-file key, error code, and name or parameter of the client."""
    lines = [f"code {code} {status}" for code, status in STATUS_BY_CODE.items()]
    for name, command in typer.main.get_command(app).commands.items():
        lines += [f"flag {name} {flag}" for parameter in command.params for flag in parameter.opts]
    schema = SiteFile.model_json_schema()
    lines += _keys("key ", schema, schema["$defs"])
    for name in thinkwatt_client.__all__:
        exported = getattr(thinkwatt_client, name)
        lines.append(f"client {name}")
        members = (
            inspect.getmembers(exported, inspect.isfunction)
            if inspect.isclass(exported)
            else [("", exported)]
        )
        for member, function in members:
            if not member.startswith("_") or member == "__init__":
                where = f"{name}.{member}".rstrip(".")
                lines += [f"client {where}({each})" for each in inspect.signature(function).parameters]
    return sorted(lines)


def _keys(prefix, table, definitions):
    for key, value in table["properties"].items():
        yield prefix + key
        for name in set(re.findall(r"#/\$defs/(\w+)", json.dumps(value))):
            if "properties" in definitions[name]:
                yield from _keys(f"{prefix}{key}.", definitions[name], definitions)


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        spec, metric_lines = served(Path(scratch))
    LATEST_SPEC.write_text(json.dumps(spec, indent=1, ensure_ascii=False) + "\n", "utf-8")
    (HERE / "metrics.txt").write_text("\n".join(metric_lines) + "\n")
    (HERE / "names.txt").write_text("\n".join(names()) + "\n")
