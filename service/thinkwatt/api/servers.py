"""The servers as their route and the metrics both report them."""

from collections.abc import Iterator

from prometheus_client.core import Metric
from pydantic import BaseModel, Field

from thinkwatt.api.families import Families
from thinkwatt.api.runtime import Runtime
from thinkwatt.dispatch.servers.server import Server


class ServerEntry(BaseModel):
    name: str
    model: str
    url: str | None
    up: bool = Field(description="It has not been taken out, and passes its health check if it has a url.")
    taken_out: bool = Field(description="By `POST /v1/servers/{name}`.")
    wanted: bool = Field(description="False only for a server with `off_w` that may be switched off now.")
    ready: bool = Field(description="Up, wanted and awake, so that it is given work.")
    running: int = Field(description="The site's own tasks.")
    foreign: int = Field(description="Other requests, as the engine's metrics show them.")
    max_concurrent: int
    batch_limit: int = Field(description="The largest batch that keeps every running task's deadline.")
    busy_w: float
    idle_w: float
    power_w: float = Field(description="Its draw now: the site file's figures, corrected by any load meter.")


class Servers(BaseModel):
    servers: list[ServerEntry]


def entry_of(server: Server, runtime: Runtime) -> ServerEntry:
    return ServerEntry(
        name=server.name,
        model=server.settings.model,
        url=runtime.server_urls.get(server.name),
        up=server.is_up,
        taken_out=not server.state.up,
        wanted=server.state.wanted,
        ready=server.is_ready(runtime.site.now or 0.0),
        running=server.running,
        foreign=server.state.foreign,
        max_concurrent=server.settings.max_concurrent,
        batch_limit=server.limit,
        busy_w=server.settings.busy_w,
        idle_w=server.settings.idle_w,
        power_w=(server.draw_w() + server.own_token_w()) * runtime.site.ledger.load_factor,
    )


def server_metrics(runtime: Runtime, one: Families) -> Iterator[Metric]:
    servers, labels = runtime.site.fleet.servers.values(), ("server", "model")
    entries = [entry_of(server, runtime) for server in servers]
    for name, text, field in (
        ("server_up", "1 if the server is not taken out, and passes its health check.", "up"),
        ("server_wanted", "0 if the server may be switched off.", "wanted"),
        ("server_ready", "1 if the server is up, wanted and awake.", "ready"),
        ("server_running_tasks", "The site's tasks on the server.", "running"),
        ("server_foreign_tasks", "Other requests on the server.", "foreign"),
        ("server_places", "The server's max_concurrent.", "max_concurrent"),
        ("server_batch_limit", "The largest batch that keeps every running task's deadline.", "batch_limit"),
        ("server_power_watts", "The server's draw, as modelled.", "power_w"),
    ):
        yield one(name, text, {(each.name, each.model): getattr(each, field) for each in entries}, *labels)
    wakes = {(server.name, server.settings.model): server.state.wakes for server in servers}
    yield one("server_wakes_total", "Times that the server became wanted again.", wakes, *labels)
