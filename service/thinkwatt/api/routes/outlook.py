"""The deficit to expect."""

from typing import Annotated

from fastapi import APIRouter, Query, Request
from pydantic import BaseModel, ConfigDict, Field

from thinkwatt.api.keys import READ
from thinkwatt.api.outlook import Outlook, outlook_of
from thinkwatt.api.route import Route, described, runtime_of

router = APIRouter(route_class=Route, tags=["site"])


class OutlookQuery(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    horizon_s: float | None = Field(None, ge=1, le=1e8, description="By default, `site.outlook_horizon_s`.")
    risk: float | None = Field(None, ge=1e-4, le=0.5, description="By default, `site.outlook_risk`.")


@router.get("/v1/outlook", **described(READ, 422))
async def outlook(request: Request, query: Annotated[OutlookQuery, Query()]) -> Outlook:
    """The auxiliary energy to expect over a horizon, and the reserve that would avoid it."""
    runtime = runtime_of(request)
    await runtime.refresh()
    return outlook_of(runtime, query.horizon_s, query.risk)
