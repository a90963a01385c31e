"""The outlook as its route and the metrics both report it."""

from pydantic import BaseModel, Field

from thinkwatt.api.runtime import Runtime
from thinkwatt.energy.outlook import Caveat, look_ahead

_CONFIDENCES = (0.5, 0.9, 0.99)


class OutlookCaveat(BaseModel):
    code: Caveat
    detail: str


class Outlook(BaseModel):
    """Deficits are further auxiliary energy, from now to the horizon. With too little data they are null."""

    horizon_s: float
    risk: float
    battery_j: float = Field(description="The estimated charge that the outlook starts from.")
    observed_s: float = Field(description="How much history it rests on.")
    expected_deficit_j: float | None = None
    deficit_bounds_j: dict[str, float | None] = Field(description="Quantiles, by confidence.")
    deficit_probability: float | None = Field(default=None, description="The chance of any deficit.")
    reserve_j: float | None = Field(
        default=None, description="The whole charge, not an addition, that keeps that chance to `risk`."
    )
    caveats: list[OutlookCaveat] = Field(description="The assumptions that fail now.")


def outlook_of(runtime: Runtime, horizon_s: float | None = None, risk: float | None = None) -> Outlook:
    horizon_s, risk = horizon_s or runtime.file.site.outlook_horizon_s, risk or runtime.file.site.outlook_risk
    seen = look_ahead(runtime.site.ledger, runtime.site.now or 0.0, horizon_s)
    battery = runtime.site.ledger.settings.battery
    ahead, usable_j = seen.forecast, battery.usable_j(seen.battery_j)
    return Outlook(
        horizon_s=horizon_s,
        risk=risk,
        battery_j=seen.battery_j,
        observed_s=seen.observed_s,
        expected_deficit_j=ahead.mean_j(usable_j) if ahead else None,
        deficit_bounds_j={
            str(each): ahead.bound_j(each, usable_j) if ahead else None for each in _CONFIDENCES
        },
        deficit_probability=ahead.chance(usable_j) if ahead else None,
        reserve_j=battery.reserve_j + ahead.reserve_j(risk) if ahead else None,
        caveats=[OutlookCaveat(code=code, detail=detail) for code, detail in seen.caveats.items()],
    )
