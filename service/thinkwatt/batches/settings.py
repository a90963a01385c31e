"""What `thinkwatt batches` is started with."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from thinkwatt_client.gateway.settings import Alias


@dataclass(frozen=True, slots=True)
class Settings:
    """`url` and `api_key` are the site's. `keys` are those of this server's own callers."""

    url: str
    state: Path
    host: str
    port: int
    default_max_tokens: int
    keep_s: int
    concurrency: int | None = None
    upstream: str | None = None
    aliases: Mapping[str, Alias] = field(default_factory=dict)
    allow_no_keys: bool = False
    keys: tuple[str, ...] = field(default=(), repr=False)
    api_key: str | None = field(default=None, repr=False)
    upstream_key: str | None = field(default=None, repr=False)
    server_key: str | None = field(default=None, repr=False)
