"""The keys of the `[site]` table that the ledger reads."""

from collections.abc import Sequence
from math import inf
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from thinkwatt.config.sources import SourceTable
from thinkwatt.config.table import NonNegative, Table
from thinkwatt.energy.battery import Battery
from thinkwatt.energy.harvest import Sources
from thinkwatt.energy.ledger import LedgerSettings


class EnergyKeys(Table):
    slot_s: Annotated[float, Field(ge=0.1, le=3600)] = 1.0
    battery_capacity_j: NonNegative | None = None
    battery_initial_j: NonNegative = 0.0
    charge_efficiency: Annotated[float, Field(gt=0, le=1)] = 1.0
    battery_leakage_per_day: Annotated[float, Field(ge=0, lt=1)] = 0.0
    base_load_w: NonNegative = 0.0
    stale_after_s: Annotated[float, Field(ge=1, le=172_800)] = 3600.0
    estimate_window_s: Annotated[float, Field(ge=600, le=1e8)] = 604_800.0

    @field_validator("battery_capacity_j", mode="before")
    @classmethod
    def _unbounded(cls, capacity_j: object) -> object:
        return None if capacity_j in (inf, "inf") else capacity_j

    @model_validator(mode="after")
    def _charge_fits(self) -> Self:
        if self.battery_capacity_j is not None and self.battery_initial_j > self.battery_capacity_j:
            raise ValueError("battery_initial_j must be at most battery_capacity_j")
        return self

    def ledger_settings(self, sources: Sequence[SourceTable]) -> LedgerSettings:
        capacity_j = inf if self.battery_capacity_j is None else self.battery_capacity_j
        return LedgerSettings(
            slot_s=self.slot_s,
            battery=Battery(capacity_j, self.charge_efficiency, self.battery_leakage_per_day),
            battery_initial_j=self.battery_initial_j,
            base_load_w=self.base_load_w,
            sources=Sources({source.name: source.rated_power_w for source in sources}, self.stale_after_s),
            estimate_window_s=self.estimate_window_s,
        )
