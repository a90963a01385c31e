"""The settings that both clients give to httpx."""

from math import inf
from typing import Any

import httpx

from thinkwatt_client.exchange import Patience

_LOOPBACK = ("localhost", "127.0.0.1", "::1")


def patience_of(timeout_s: float, retries: int) -> Patience:
    if not 0 < timeout_s < inf:
        raise ValueError(f"timeout_s must be a positive number of seconds, not {timeout_s!r}")
    if retries < 0:
        raise ValueError(f"retries must be 0 or more, not {retries!r}")
    return Patience(timeout_s, retries)


def http_options(url: str, api_key: str | None) -> dict[str, Any]:
    try:
        base = httpx.URL(url)
    except httpx.InvalidURL:
        base = httpx.URL()
    if base.scheme not in ("http", "https") or not base.host:
        raise ValueError("the URL must be http://HOST:PORT or https://HOST:PORT, with an optional path")
    headers = {"content-type": "application/json", "user-agent": "thinkwatt-client"}
    if key := (api_key or "").strip():
        # httpx would quote the key in its own error.
        if not (key.isascii() and key.isprintable()):
            raise ValueError("the API key must be printable ASCII")
        headers["authorization"] = f"Bearer {key}"
    return {
        "base_url": base,
        "headers": headers,
        # Each waiting task holds a connection; under a cap they would starve dispatches and settlements.
        "limits": httpx.Limits(max_connections=None, max_keepalive_connections=32),
        # A proxy named in the environment cannot reach this machine's loopback.
        "trust_env": base.host not in _LOOPBACK,
    }
