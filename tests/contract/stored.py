"""Makes the stored state of a new format version: `python -m tests.contract.stored`.

It holds a snapshot, and after it a log with every kind of event. Never remake that of a released version.
"""

import gzip
import json
import sqlite3
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.core import round_site
from tests.support.service import Service
from thinkwatt.store.codec import FORMAT_VERSION

HERE = Path(__file__).parent
SITE = round_site(
    "battery_capacity_j = 2000\ncharge_efficiency = 0.9\nslot_s = 5", small="max_concurrent = 40"
)
STATES = ("settled", "cancelled", "released", "waiting", "deferred")


def live(service, half, start):
    def read(at, source="roof", **value):
        service.post("/v1/harvest", {"source": source, "at": start + at, **value})

    def dispatch(name, deadline_s=60, **fields):
        task = {"id": f"{half}-{name}", "task_class": "quiz", "deadline_s": deadline_s, "tolerance": 0.1}
        service.post("/v1/dispatch", task | fields)

    read(0, power_w=0)
    read(0, "turbine", counter_wh=100 + start / 100)
    for number in range(25):
        name = number or "settled"
        dispatch(name, prompt_tokens=100)
        report = {"tokens": 700, "energy_j": 90.0, "duration_s": 8.0, "correct": number != 3}
        service.post(f"/v1/tasks/{half}-{name}/settle", report)
    dispatch("cancelled")
    service.http.delete(f"/v1/tasks/{half}-cancelled")
    dispatch("deferred", 3000, defer=True)
    read(200, power_w=900)
    read(400, power_w=0)
    read(400, "wall", energy_j=50, interval_s=400)
    read(400, "turbine", counter_wh=100 + start / 100)
    read(400, "pack", battery_j=0)
    read(1000, power_w=0)
    dispatch("waiting", 90_000, defer=True)
    dispatch("released")


if __name__ == "__main__":
    with TemporaryDirectory() as scratch, Service(Path(scratch), SITE, "replay") as service:
        live(service, "old", 0)
        service.stop()
        service.site_path.write_text(SITE.replace("slot_s = 5", "slot_s = 5\nbase_load_w = 1"))
        service.start()
        live(service, "new", 1000)
        paths = ["/v1/status", "/v1/models", "/v1/releases"]
        paths += [f"/v1/tasks/{half}-{state}" for half in ("old", "new") for state in STATES]
        answers = {path: service.get(path) for path in paths}
        service.kill()
        with closing(sqlite3.connect(Path(service.state) / "state.sqlite3")) as db:
            db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        folder = HERE / f"state-v{FORMAT_VERSION}"
        folder.mkdir()
        stored = (Path(service.state) / "state.sqlite3").read_bytes()
        (folder / "state.sqlite3.gz").write_bytes(gzip.compress(stored, mtime=0))
        (folder / "site.toml").write_text(service.site_path.read_text())
        (folder / "answers.json").write_text(json.dumps(answers, indent=1) + "\n")
