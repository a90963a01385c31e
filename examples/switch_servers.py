"""Switch GPU servers on and off as a thinkwatt site wants them. It needs only Python's standard library.

    python switch_servers.py http://127.0.0.1:8000 \\
        --start 'systemctl start vllm@{name}' --stop 'systemctl stop vllm@{name}'

Both commands must be safe to repeat. They are split into words before {name} is filled in, and run with no
shell. If the site has keys, put a read key in THINKWATT_API_KEY.
"""

import argparse
import json
import logging
import os
import shlex
import subprocess
import time
from http.client import HTTPException
from urllib.request import ProxyHandler, Request, build_opener

log = logging.getLogger("switch_servers")


def read_wanted(url: str) -> dict[str, bool]:
    key = os.environ.get("THINKWATT_API_KEY")
    request = Request(
        f"{url.rstrip('/')}/v1/servers", headers={"Authorization": f"Bearer {key}"} if key else {}
    )
    with build_opener(ProxyHandler({})).open(request, timeout=5) as answer:
        return {server["name"]: server["wanted"] for server in json.load(answer)["servers"]}


class Switch:
    """One server's power. Commands run in the background, so that a slow one holds up no other server."""

    def __init__(self, name: str, start: str, stop: str) -> None:
        self._commands = {
            on: [word.replace("{name}", name) for word in shlex.split(command)]
            for on, command in ((True, start), (False, stop))
        }
        self._is_on: bool | None = None
        self._running: subprocess.Popen[bytes] | None = None

    def follow(self, wanted: bool) -> None:
        if self._running is not None:
            if (status := self._running.poll()) is None:
                return
            if status:
                log.error("%r failed with status %d, and will be tried again", self._running.args, status)
                self._is_on = None
            self._running = None
        if wanted != self._is_on:
            log.info("running %s", shlex.join(self._commands[wanted]))
            try:
                self._running, self._is_on = subprocess.Popen(self._commands[wanted]), wanted
            except OSError as error:
                log.error("cannot run it: %s", error)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("url")
    parser.add_argument("--start", required=True, help="switches the server {name} on")
    parser.add_argument("--stop", required=True, help="switches it off")
    parser.add_argument("--interval-s", type=float, default=2.0, help="between polls; add it to wake_s")
    parser.add_argument("--silence-s", type=float, default=30.0, help="with no signal, before all go on")
    options = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    switches: dict[str, Switch] = {}
    wanted: dict[str, bool] = {}
    heard_at = time.monotonic()
    while True:
        try:
            wanted, heard_at = read_wanted(options.url), time.monotonic()
        except (OSError, HTTPException, ValueError, KeyError) as error:
            log.warning("no signal from the site: %s", error)
            # Waiting tasks start on their reserved servers even while the site is down.
            if time.monotonic() - heard_at > options.silence_s:
                wanted = dict.fromkeys(wanted, True)
        for name, on in wanted.items():
            switches.setdefault(name, Switch(name, options.start, options.stop)).follow(on)
        time.sleep(options.interval_s)


if __name__ == "__main__":
    main()
