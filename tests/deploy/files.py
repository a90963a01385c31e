"""The files under deploy/, parsed."""

import json
import re

import yaml

from tests.support.parts import ROOT

DEPLOY = ROOT / "deploy"
DASHBOARD_TEXT = (DEPLOY / "grafana/dashboards/thinkwatt.json").read_text(encoding="utf-8")
DASHBOARD = json.loads(DASHBOARD_TEXT)
QUERIES = {
    f"{panel['title']} / {target['legendFormat']}": target["expr"]
    for panel in DASHBOARD["panels"]
    for target in panel.get("targets", [])
}


def read_yaml(path):
    return yaml.safe_load(path.read_text())


RULES = {
    rule["alert"]: rule["expr"]
    for group in read_yaml(DEPLOY / "prometheus/alerts.yml")["groups"]
    for rule in group["rules"]
}


def documented(heading):
    """The metrics in the tables under a heading of docs/monitoring.md."""
    section = (ROOT / "docs/monitoring.md").read_text(encoding="utf-8").split(f"## {heading}\n")[1]
    cells = re.findall(r"^\|([^|]*)", section.split("\n## ")[0], re.MULTILINE)
    return {f"thinkwatt_{name}" for cell in cells for name in re.findall(r"`(\w+)", cell)}


def metrics_in(expression):
    return {name.removesuffix("_bucket") for name in re.findall(r"thinkwatt_\w+", expression)}
