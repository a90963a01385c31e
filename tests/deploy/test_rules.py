import re
import subprocess

import pytest

from tests.deploy.files import DASHBOARD, DEPLOY, QUERIES, RULES, documented, metrics_in, read_yaml
from tests.support.parts import ROOT, program


@pytest.mark.parametrize("command", ["check config prometheus.yml", "test rules alerts_test.yml"])
def test_promtool_passes(command):
    done = subprocess.run(
        [program("promtool"), *command.split()], cwd=DEPLOY / "prometheus", capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_alert_is_seen_to_fire_and_is_documented():
    cases = read_yaml(DEPLOY / "prometheus/alerts_test.yml")["tests"]
    fired = {check["alertname"] for case in cases for check in case["alert_rule_test"] if check["exp_alerts"]}
    assert fired == RULES.keys()
    assert set(re.findall(r"`(Thinkwatt\w+)`", (ROOT / "docs/monitoring.md").read_text())) == RULES.keys()


def test_site_wide_metrics_are_reduced_to_one_replica_before_anything_else():
    site_wide = documented("Site-wide metrics")
    reduced = re.compile(r"max( by \((?![^)]*instance)[^)]*\) )?\(((rate|increase|delta)\()?thinkwatt_\w+")
    for name, expression in (QUERIES | RULES).items():
        assert not metrics_in(reduced.sub("", expression)) & site_wide, name


def test_every_panel_keeps_to_the_chosen_site():
    for name, expression in QUERIES.items():
        assert not re.search(r'thinkwatt_\w+\b(?!\{site="\$site")', expression), name


def test_panels_have_ids_and_places_of_their_own():
    panels = DASHBOARD["panels"]
    cells = [
        (x, y)
        for box in (panel["gridPos"] for panel in panels)
        for x in range(box["x"], box["x"] + box["w"])
        for y in range(box["y"], box["y"] + box["h"])
    ]
    assert sorted(cells) == [(x, y) for x in range(24) for y in range(len(cells) // 24)]
    assert len({panel["id"] for panel in panels}) == len(panels)
