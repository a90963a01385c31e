"""Servers under measurement, on loopback."""

import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def program(name: str) -> str:
    path = shutil.which(name)
    if path is None:
        raise SystemExit(f"{name} is not installed; on Debian, apt-get install {name}")
    return path


def serve_command(port: int, state: Path | str) -> list[str]:
    return [sys.executable, "-m", "thinkwatt", "serve", "--port", str(port), "--state", str(state)]


@contextmanager
def listening(command: list[str], port: int) -> Iterator[subprocess.Popen[bytes]]:
    """Yields once the port is open, and kills the process afterwards."""
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            while True:
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                if process.poll() is not None:
                    raise SystemExit(f"it did not start: {' '.join(command)}")
                time.sleep(0.005)
            yield process
        finally:
            process.kill()
