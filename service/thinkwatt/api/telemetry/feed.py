"""One source's way into the ledger."""

from math import inf, isnan

from msgspec.structs import replace
from pydantic import ValidationError

from thinkwatt.api.requests import ReadingRequest
from thinkwatt.api.runtime import Runtime
from thinkwatt.api.telemetry.failures import Failure, Failures
from thinkwatt.config.sources import SourceTable
from thinkwatt.energy.readings import Reading
from thinkwatt.errors import Refusal, Unavailable


class Feed:
    def __init__(self, runtime: Runtime, source: SourceTable) -> None:
        self.runtime, self.source = runtime, source
        self.failures = Failures(source.name)

    def reading(self, at: float | str, number: float, series: str = "") -> Reading:
        """The meter's number in the ledger's unit, held to the same rules as a posted reading."""
        if isnan(number):
            raise Failure("no_value", "the value is NaN")
        source, value = self.source, number * self.source.factor
        fields: dict[str | None, dict[str, float]] = {
            "power": {"power_w": value},
            "counter": {"counter_wh": value / 3600.0},
            "energy": {"energy_j": value, "interval_s": source.interval_s},
            "battery": {"battery_j": value},
        }
        try:
            request = ReadingRequest.model_validate({"source": source.name, "at": at, **fields[source.kind]})
        except ValidationError as error:
            first = error.errors()[0]
            what = (
                "time_field" if first["loc"] == ("at",) else f"{number:g} {source.unit} as {first['loc'][0]}"
            )
            raise Failure("bad_value", f"{what}: {first['msg'].removeprefix('Value error, ')}") from None
        return replace(request.reading(), series=series)

    async def latest_at(self) -> float:
        """The time of the source's latest reading in the ledger, whichever replica took it."""
        await self.runtime.refresh()
        return self.runtime.site.ledger.harvest.latest_at().get(self.source.name, -inf)

    async def submit(self, readings: list[Reading]) -> bool:
        """False if the store cannot take them just now, which the store itself reports."""
        try:
            results = await self.runtime.take_readings(readings) if readings else []
        except Unavailable:
            return False
        for result in results:
            if isinstance(result, Refusal):
                self.failures.add(Failure("refused", result.detail))
            else:
                self.failures.recovered()
        return True
