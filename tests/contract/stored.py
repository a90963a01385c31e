"""Makes the stored state of a new format version: `python -m tests.contract.stored`.

It holds a snapshot, and after it a log with every kind of event, in SQLite and in Redis.
Never remake that of a released version.
"""

import gzip
import json
import sqlite3
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.core import round_site
from tests.support.redis import Redis
from tests.support.servers import MODEL, pinned_body, servers
from tests.support.service import Service
from thinkwatt.store.codec import FORMAT_VERSION

HERE = Path(__file__).parent
SITE = round_site(
    "battery_capacity_j = 2000\ncharge_efficiency = 0.9\nslot_s = 5", small="max_concurrent = 40"
)
SITE += MODEL.format(name="m", joules=0.1) + servers("m", 3, more="off_w = 5\nwake_s = 30")
STATES = ("settled", "cancelled", "released", "waiting", "deferred", "seated", "reserved", "moved")


def live(service, half, start):
    def read(at, source="roof", **value):
        service.post("/v1/harvest", {"source": source, "at": start + at, **value})

    def dispatch(name, deadline_s=60, **fields):
        task = {"id": f"{half}-{name}", "task_class": "quiz", "deadline_s": deadline_s, "tolerance": 0.1}
        service.post("/v1/dispatch", task | fields)

    read(0, power_w=0)
    points = [{"start": start, "end": start + 3600, "value": 200 + start / 10}]
    service.post("/v1/grid", {"signal": "carbon", "points": points})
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
    service.post("/v1/servers/m3", {"up": half == "new"})
    for name, fields in {
        "seated": {},
        "reserved": {"deadline_s": 90_000, "defer": True},
        "moved": {},
    }.items():
        service.post("/v1/dispatch", pinned_body(id=f"{half}-{name}", **fields))
    report = {"tokens": 300, "model": "large", "misses": ["fallback"], "failed_attempts": [{"duration_s": 2}]}
    service.post(f"/v1/tasks/{half}-moved/settle", report)


def record(folder, state=None):
    """Leaves a killed service's state, and returns what that service answered."""
    with Service(folder, SITE, "replay", state) as service:
        live(service, "old", 0)
        service.stop()
        service.site_path.write_text(SITE.replace("slot_s = 5", "slot_s = 5\nbase_load_w = 1"))
        service.start()
        live(service, "new", 1000)
        paths = ["/v1/status", "/v1/models", "/v1/releases", "/v1/servers", "/v1/grid", "/v1/history"]
        paths += [f"/v1/tasks/{half}-{state}" for half in ("old", "new") for state in STATES]
        return {path: service.get(path) for path in paths}


if __name__ == "__main__":
    target = HERE / f"state-v{FORMAT_VERSION}"
    target.mkdir()
    with TemporaryDirectory() as name, Redis(Path(name, "redis"), "--appendonly", "no") as redis:
        scratch = Path(name)
        answers = record(scratch)
        assert record(scratch / "on-redis", redis.url) == answers
        redis.call("SAVE")
        with closing(sqlite3.connect(scratch / "state/state.sqlite3")) as db:
            db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        for stored in (scratch / "state/state.sqlite3", scratch / "redis/dump.rdb"):
            (target / f"{stored.name}.gz").write_bytes(gzip.compress(stored.read_bytes(), mtime=0))
        (target / "site.toml").write_text((scratch / "site.toml").read_text())
        (target / "answers.json").write_text(json.dumps(answers, indent=1) + "\n")
