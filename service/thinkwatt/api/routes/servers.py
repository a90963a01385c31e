"""The GPU servers: what they run, which are wanted, and taking one out."""

from typing import Annotated

from fastapi import APIRouter, Path, Request
from pydantic import TypeAdapter

from thinkwatt.api.keys import GATEWAY, READ
from thinkwatt.api.requests import ServerRequest
from thinkwatt.api.route import Route, described, parse, read_body, runtime_of, schema
from thinkwatt.api.servers import ServerEntry, Servers, entry_of
from thinkwatt.dispatch.events import ServerChanged

router = APIRouter(prefix="/v1", route_class=Route, tags=["servers"])

_CHANGE = TypeAdapter(ServerRequest)


@router.get("/servers", **described(READ))
async def servers(request: Request) -> Servers:
    """Each server: whether it is up, what it runs, and whether it is wanted."""
    runtime = runtime_of(request)
    await runtime.refresh()
    return Servers(servers=[entry_of(server, runtime) for server in runtime.site.fleet.servers.values()])


@router.post(
    "/servers/{name}",
    **described(
        GATEWAY,
        404,
        body=schema("ServerRequest"),
        take_out={"up": False},
        bring_back={"up": True},
    ),
)
async def set_server(request: Request, name: Annotated[str, Path(max_length=200)]) -> ServerEntry:
    """Take a server out, or bring it back. Tasks that run on it keep their places until they end."""
    runtime = runtime_of(request)
    body = parse(_CHANGE, await read_body(request))
    await runtime.journal.run(
        runtime.dispatcher.change_server(ServerChanged(runtime.now(), name, up=body.up))
    )
    return entry_of(runtime.site.fleet.find(name), runtime)
