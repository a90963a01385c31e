"""Following the sources of the site file."""

from thinkwatt.api.runtime import Runtime


async def collect(runtime: Runtime) -> None:
    """Runs until it is cancelled."""
