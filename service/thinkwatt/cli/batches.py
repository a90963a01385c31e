"""`thinkwatt batches`"""

import logging
import os
from pathlib import Path
from typing import Annotated

from typer import Option

from thinkwatt.cli.quantities import seconds
from thinkwatt.errors import InputError

_LONGEST_KEEP_S = 3650 * 86_400


def command(
    url: Annotated[
        str, Option(envvar="THINKWATT_URL", help="The site's dispatcher.")
    ] = "http://127.0.0.1:8000",
    upstream: Annotated[
        str | None,
        Option(
            envvar="THINKWATT_BATCHES_UPSTREAM",
            help="The OpenAI base URL of an engine or of LiteLLM, for models whose servers have no url.",
        ),
    ] = None,
    host: Annotated[str, Option(envvar="THINKWATT_BATCHES_HOST")] = "127.0.0.1",
    port: Annotated[
        int, Option(envvar="THINKWATT_BATCHES_PORT", min=0, max=65535, help="0 takes any free port.")
    ] = 8010,
    state: Annotated[
        Path, Option(envvar="THINKWATT_BATCHES_STATE", help="The folder for files and results.")
    ] = Path("thinkwatt-batches"),
    concurrency: Annotated[
        int | None,
        Option(
            envvar="THINKWATT_BATCHES_CONCURRENCY",
            min=1,
            max=10_000,
            help="The most requests in flight. By default the site's places, and 32 if it states none.",
        ),
    ] = None,
    default_max_tokens: Annotated[
        int,
        Option(
            envvar="THINKWATT_BATCHES_DEFAULT_MAX_TOKENS",
            min=1,
            max=10**7,
            help="The cap of a line that has none.",
        ),
    ] = 4096,
    aliases: Annotated[
        Path | None,
        Option(envvar="THINKWATT_BATCHES_ALIASES", help="A TOML file of names that the site routes."),
    ] = None,
    keep: Annotated[
        str, Option(envvar="THINKWATT_BATCHES_KEEP", help="How long files and results are kept.")
    ] = "30d",
    allow_no_keys: Annotated[
        bool,
        Option(
            "--allow-no-keys",
            envvar="THINKWATT_BATCHES_ALLOW_NO_KEYS",
            help="Listen beyond loopback without API keys.",
        ),
    ] = False,
) -> None:
    """Serve OpenAI's Batch API, and run its work on surplus power.

    Keys are read from variables: THINKWATT_BATCHES_KEYS for callers, THINKWATT_API_KEY for the site, and
    THINKWATT_UPSTREAM_KEY and THINKWATT_SERVER_KEY for engines.
    """
    import uvloop

    from thinkwatt.batches.server import serve
    from thinkwatt.batches.settings import Settings
    from thinkwatt.batches.tasks import load_aliases

    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("thinkwatt").setLevel(logging.INFO)
    settings = Settings(
        url=_base_url("--url", url, ""),
        state=state,
        host=host,
        port=port,
        default_max_tokens=default_max_tokens,
        keep_s=round(min(seconds("--keep", keep), _LONGEST_KEEP_S)),
        concurrency=concurrency,
        upstream=_base_url("--upstream", upstream, "/v1") if upstream else None,
        aliases=load_aliases(aliases) if aliases else {},
        allow_no_keys=allow_no_keys,
        keys=tuple(filter(None, map(str.strip, (_secret("THINKWATT_BATCHES_KEYS") or "").split(",")))),
        api_key=_secret("THINKWATT_API_KEY"),
        upstream_key=_secret("THINKWATT_UPSTREAM_KEY"),
        server_key=_secret("THINKWATT_SERVER_KEY"),
    )
    uvloop.run(serve(settings))


def _base_url(flag: str, text: str, default_path: str) -> str:
    from thinkwatt_client.connection import http_options

    try:
        url = http_options(text, None)["base_url"]
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None
    return str(url).rstrip("/") + (default_path if url.path == "/" else "")


def _secret(variable: str) -> str | None:
    """Keys have no flags, which any user of the machine could read."""
    key = os.environ.get(variable, "").strip()
    if not (key.isascii() and key.isprintable()):
        raise InputError(f"{variable} must be printable ASCII")
    return key or None
