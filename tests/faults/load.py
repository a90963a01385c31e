"""Gateways and meters that keep a site busy, and an audit of what the site told them."""

import asyncio
import http.client
import json
import threading
import time
from itertools import count

import pytest

from tests.support.service import eventually, task
from thinkwatt.store.journal import Journal
from thinkwatt.store.open import open_log

_READING_S = 1 / 64


class Load:
    """Use as a context manager. Each worker dispatches, settles and reports harvest, in turn.

    It repeats a request, on the next replica, until that is acknowledged, and never afterwards. So the
    site must end up with each exactly once.
    """

    def __init__(self, *services, workers=6):
        self.tasks, self.harvested_j, self.refusals = {}, [], []
        self._ports = [service.port for service in services]
        self._since = int(time.time()) - 1800
        self._stopping, self._abandoned, self._errors = False, False, []
        self._threads = [threading.Thread(target=self._work, args=(n,), daemon=True) for n in range(workers)]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        try:
            self.progress()
        except BaseException:
            self._abandoned = True
            raise
        return self

    def __exit__(self, error, *_):
        self._stopping, self._abandoned = True, error is not None
        for thread in self._threads:
            thread.join(90)
        self._abandoned = True
        assert not self._errors, self._errors
        assert not any(thread.is_alive() for thread in self._threads)

    def progress(self, tasks=20):
        goal = len(self.tasks) + tasks
        eventually(lambda: self._errors or len(self.tasks) >= goal, 90, "tasks to be acknowledged")
        assert not self._errors, self._errors

    def audit(self, state):
        """Against the store alone; a state folder's service must have ended."""
        site = stored_site(state)
        stored = {each.id: each.report and each.report.energy_j for each in site.tasks.records.values()}
        assert stored == self.tasks
        settled_j = [each for each in self.tasks.values() if each is not None]
        models = site.tally.models.values()
        assert sum(each.decisions for each in models) == len(self.tasks)
        assert sum(each.settlements for each in models) == len(settled_j)
        assert sum(each.settled_j for each in models) == sum(settled_j)
        assert site.ledger.totals.harvested_j == pytest.approx(sum(self.harvested_j), abs=0.01)
        return site

    def _work(self, worker):
        ports = self._ports[worker % len(self._ports) :] + self._ports
        links = [http.client.HTTPConnection("127.0.0.1", port, 60) for port in dict.fromkeys(ports)]
        reading = {"source": f"meter-{worker}", "interval_s": _READING_S}
        try:
            for n in count(1):
                if self._stopping:
                    break
                task_id, energy_j = f"{worker}-{n}", float(100 * n + worker)
                self._send(links, "/v1/dispatch", task(1.7 + n % 200 / 1000, id=task_id))
                self.tasks[task_id] = None
                if n % 5:
                    self._send(links, f"/v1/tasks/{task_id}/settle", {"tokens": n, "energy_j": energy_j})
                    self.tasks[task_id] = energy_j
                at = self._since + n * _READING_S
                self._send(links, "/v1/harvest", reading | {"at": at, "energy_j": 10.0 + worker})
                self.harvested_j.append(10.0 + worker)
            # Every meter reports darkness up to one time, so that the ledger settles all of the harvest.
            dark = {"at": self._since + 1800, "energy_j": 0, "interval_s": 1800 - (n - 1) * _READING_S}
            self._send(links, "/v1/harvest", reading | dark)
        except Exception as error:
            self._errors += [] if self._abandoned else [error]
        finally:
            for link in links:
                link.close()

    def _send(self, links, path, body):
        while not self._abandoned:
            link = links[0]
            links.append(links.pop(0))
            try:
                link.request("POST", path, json.dumps(body))
                response = link.getresponse()
                text = response.read()
            except (OSError, http.client.HTTPException):
                link.close()
            else:
                if response.status == 200:
                    return
                assert response.status == 503, (path, text)
                assert response.headers["Retry-After"]
                self.refusals.append(json.loads(text)["detail"])
            time.sleep(0.05)
        raise TimeoutError


def stored_site(state):
    async def load():
        journal = Journal(await open_log(state, "default"))
        try:
            await journal.load()
        finally:
            await journal.close(snapshot=False)
        return journal.site

    return asyncio.run(load())


def ready(service):
    return service.http.get("/readyz").is_success
