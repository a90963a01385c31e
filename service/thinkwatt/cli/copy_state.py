"""`thinkwatt copy-state`"""

import re
from typing import Annotated

from typer import Argument, Option

from thinkwatt.errors import InputError


def command(
    source: Annotated[str, Argument(help="A state folder or redis:// URL.")],
    target: Annotated[str, Argument(help="The same; it must not hold the site yet.")],
    site: Annotated[
        str | None, Option(help="With Redis: the site file's site.name, or `default` if it has none.")
    ] = None,
) -> None:
    """Move or back up a site's state, running or not. Nothing is ever overwritten."""
    import asyncio

    from thinkwatt.config.site_file import SITE_NAME_PATTERN
    from thinkwatt.store.copy import copy_state
    from thinkwatt.store.open import is_redis

    if (is_redis(source) or is_redis(target)) and not re.fullmatch(SITE_NAME_PATTERN, site or ""):
        raise InputError(
            "Redis keeps sites by name: give --site the site file's site.name, or `default` if it has none"
        )
    copied, where = asyncio.run(copy_state(source, target, site or ""))
    tasks = copied.tasks
    print(
        f"copied to {where}: {len(tasks.records):,} tasks ({tasks.queue.count:,} waiting, "
        f"{tasks.unsettled:,} unsettled) and a deficit of {copied.ledger.totals.deficit_j:,.0f} J"
    )
