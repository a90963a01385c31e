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
    battery_reserve_j: NonNegative = 0.0
    battery_max_charge_w: NonNegative | None = None
    battery_max_discharge_w: NonNegative | None = None
    pue: Annotated[float, Field(ge=1, le=10)] = 1.0
    base_load_w: NonNegative = 0.0
    stale_after_s: Annotated[float, Field(ge=1, le=172_800)] = 3600.0
    estimate_window_s: Annotated[float, Field(ge=600, le=1e8)] = 604_800.0

    @field_validator("battery_capacity_j", "battery_max_charge_w", "battery_max_discharge_w", mode="before")
    @classmethod
    def _unbounded(cls, limit: object) -> object:
        return None if limit in (inf, "inf") else limit

    @model_validator(mode="after")
    def _charge_fits(self) -> Self:
        for key in ("battery_initial_j", "battery_reserve_j"):
            if getattr(self, key) > _or_unbounded(self.battery_capacity_j):
                raise ValueError(f"{key} must be at most battery_capacity_j")
        return self

    def ledger_settings(self, sources: Sequence[SourceTable]) -> LedgerSettings:
        return LedgerSettings(
            slot_s=self.slot_s,
            battery=Battery(
                capacity_j=_or_unbounded(self.battery_capacity_j),
                charge_efficiency=self.charge_efficiency,
                leakage_per_day=self.battery_leakage_per_day,
                reserve_j=self.battery_reserve_j,
                max_charge_w=_or_unbounded(self.battery_max_charge_w),
                max_discharge_w=_or_unbounded(self.battery_max_discharge_w),
            ),
            battery_initial_j=self.battery_initial_j,
            base_load_w=self.base_load_w,
            sources=Sources(
                rated_power_w={each.name: each.rated_power_w for each in sources},
                stale_after_s=self.stale_after_s,
                measures={each.name: each.measures for each in sources if each.measures != "supply"},
                own_stale_after_s={each.name: each.stale_after_s for each in sources if each.stale_after_s},
            ),
            estimate_window_s=self.estimate_window_s,
            pue=self.pue,
        )


def _or_unbounded(limit: float | None) -> float:
    return inf if limit is None else limit
