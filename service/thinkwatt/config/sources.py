"""The site file's `[[sources]]` tables."""

from thinkwatt.config.table import Name, Positive, Table


class SourceTable(Table):
    """A meter that the ledger waits for from the start."""

    name: Name
    rated_power_w: Positive | None = None
