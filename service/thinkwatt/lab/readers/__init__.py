"""Readers for files as people have them: supply series, arrival traces and plain tables.

A reader says what it assumed and what it repaired. Where two readings are equally likely and would give
different results, it raises InputError, naming the flag that settles it. Keywords are named as the flags are.
"""

from thinkwatt.lab.readers.arrivals import Arrivals, ArrivalsReport, read_arrivals
from thinkwatt.lab.readers.common import UnitNotStated
from thinkwatt.lab.readers.formats import read_table
from thinkwatt.lab.readers.supply import Supply, SupplyReport, read_supply
from thinkwatt.lab.readers.table import Table

__all__ = [
    "Arrivals",
    "ArrivalsReport",
    "Supply",
    "SupplyReport",
    "Table",
    "UnitNotStated",
    "read_arrivals",
    "read_supply",
    "read_table",
]
