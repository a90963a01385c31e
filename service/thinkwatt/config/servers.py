"""The site file's `[[servers]]` tables."""

from collections.abc import Sequence
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from thinkwatt.config.table import Name, Table
from thinkwatt.dispatch.servers.settings import ServerSettings
from thinkwatt.routing.batching import Batching
from thinkwatt.routing.cost import Cost

MAX_SERVERS = 1024

_Watts = Annotated[float, Field(ge=0, le=1e7)]


class ServerTable(Table):
    name: Name
    model: Name
    max_concurrent: Annotated[int, Field(ge=1, le=10**6)]
    busy_w: _Watts
    idle_w: _Watts
    url: Annotated[str, Field(min_length=1, max_length=1000)] | None = None
    off_w: _Watts | None = None
    wake_s: Annotated[float, Field(ge=0, le=86_400)] | None = None

    @field_validator("name")
    @classmethod
    def _fits_in_a_path(cls, name: str) -> str:
        if "/" in name or not name.strip(".") or not name.isprintable():
            raise ValueError(
                "it is part of a URL's path, so it has no slash or control code, and is not all dots"
            )
        return name

    @field_validator("url")
    @classmethod
    def _plain_url(cls, url: str | None) -> str | None:
        """Decisions repeat the URL, so it may hold no secret. No message repeats it, in case it does."""
        if url is None:
            return None
        try:
            parts = urlsplit(url)
            valid = (
                parts.scheme in ("http", "https")
                and (parts.hostname or "").encode("idna")
                and parts.port != 0
            )
        except ValueError:
            valid = False
        if not valid or set(url) & set("@?# ") or not url.isprintable():
            raise ValueError("give http:// or https://, then HOST[:PORT] and any path, with no @, ? or #")
        return url

    @model_validator(mode="after")
    def _powers_agree(self) -> Self:
        if self.busy_w < self.idle_w:
            raise ValueError("busy_w is the whole draw while anything runs, so it must be at least idle_w")
        if (self.off_w is None) != (self.wake_s is None):
            raise ValueError(
                "off_w and wake_s go together: the draw when switched off, and the time to be back"
            )
        if (self.off_w or 0.0) > self.idle_w:
            raise ValueError("off_w must be at most idle_w")
        return self

    def build(self, batching: Batching) -> ServerSettings:
        return ServerSettings(
            name=self.name,
            model=self.model,
            max_concurrent=self.max_concurrent,
            busy_w=self.busy_w,
            idle_w=self.idle_w,
            seconds_per_token=batching.cost.seconds_per_token,
            seconds_per_token_per_task=batching.seconds_per_token_per_task,
            joules_per_token=batching.cost.joules_per_token,
            off_w=self.off_w,
            wake_s=self.wake_s or 0.0,
            health_checked=self.url is not None,
        )


def batching_on(servers: Sequence[ServerTable], cost: Cost, seconds_per_token_per_task: float) -> Batching:
    """For one model's servers."""
    largest = max(server.max_concurrent for server in servers)
    each = (Batching(cost, seconds_per_token_per_task, s.busy_w, s.max_concurrent, largest) for s in servers)
    return min(each, key=lambda batching: batching.best_case().joules_per_token)
