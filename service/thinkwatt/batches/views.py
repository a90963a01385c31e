"""Files, batches and results as OpenAI's objects. What thinkwatt adds is under `energy` and `thinkwatt`."""

from collections.abc import Sequence
from typing import get_args

from msgspec import Raw, json

from thinkwatt.batches.records import Batch, Energy, File, Result, Status, Totals

_JOULES_PER_KWH = 3.6e6
_NEVER_RAN = {
    "cancelled": {"code": "batch_cancelled", "message": "The batch was cancelled before this request ended."},
    "expired": {"code": "batch_expired", "message": "The completion window ended before this request did."},
}


def file_object(file: File) -> dict[str, object]:
    names = ("id", "bytes", "created_at", "expires_at", "filename", "purpose")
    return {name: getattr(file, name) for name in names} | {"object": "file", "status": "processed"}


def batch_object(batch: Batch, progress: dict[str, object] | None = None) -> dict[str, object]:
    totals = batch.totals
    names = ("id", "endpoint", "model", "input_file_id", "completion_window", "status", "metadata")
    names += ("output_file_id", "error_file_id", "created_at", "expires_at")  # type: ignore[assignment]
    idle = {"running": 0} | dict.fromkeys(("waiting_for", "waiting_detail", "start_by", "warning"))
    return {
        "object": "batch",
        **{name: getattr(batch, name) for name in names},
        **{f"{status}_at": batch.times.get(status) for status in get_args(Status) if status != "validating"},
        "errors": {"object": "list", "data": batch.errors} if batch.errors else None,
        "request_counts": {"total": batch.total, "completed": totals.completed, "failed": totals.failed},
        "usage": {
            "input_tokens": totals.input_tokens,
            "input_tokens_details": {"cached_tokens": totals.cached_tokens},
            "output_tokens": totals.output_tokens,
            "output_tokens_details": {"reasoning_tokens": totals.reasoning_tokens},
            "total_tokens": totals.input_tokens + totals.output_tokens,
        },
        "energy": _energy(totals.energy_j, totals.renewable_j / totals.rated_j if totals.rated_j else None)
        | _footprint(totals),
        "thinkwatt": idle | (progress or {}),
    }


def page(objects: Sequence[dict[str, object]], limit: int) -> dict[str, object]:
    """`objects` has one more than `limit` if there is a next page."""
    data = objects[:limit]
    first_id, last_id = (data[0]["id"], data[-1]["id"]) if data else (None, None)
    more = len(objects) > limit
    return {"object": "list", "data": data, "first_id": first_id, "last_id": last_id, "has_more": more}


def result_line(batch: Batch, number: int, custom_id: str, result: Result | None) -> bytes:
    """A line without a result is that of a batch which was cancelled or has expired."""
    request_id = f"req_{batch.id.removeprefix('batch_')}_{number}"
    line: dict[str, object] = {
        "id": f"batch_{request_id}",
        "custom_id": custom_id,
        "response": None,
        "error": None,
    }
    if result is None:
        line["error"] = _NEVER_RAN[batch.status]
    elif result.status_code is None:
        line["error"] = Raw(result.body)
    else:
        line["response"] = {
            "status_code": result.status_code,
            "request_id": request_id,
            "body": Raw(_body(result)),
        }
    return json.encode(line) + b"\n"


def span(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{round(seconds / size, 1):g} {unit}"
    return f"{seconds:.0f} seconds"


def _body(result: Result) -> bytes:
    """The stored object with `energy` as its last member, without the cost of parsing it."""
    if result.energy is None or not result.succeeded:
        return result.body
    energy = _energy(result.energy.joules, result.energy.renewable_share) | _footprint(result.energy)
    energy |= {"duration_seconds": result.duration_s, "attribution_method": result.energy.method}
    comma = b"" if result.body == b"{}" else b","
    return b'%b%b"energy":%b}' % (result.body[:-1], comma, json.encode(energy))


def _footprint(of: Energy | Totals) -> dict[str, object]:
    """Only what the site has a signal for."""
    found: dict[str, object] = {}
    if of.carbon_g is not None:
        found |= {"carbon_g_co2eq": of.carbon_g, "carbon_basis": of.carbon_basis}
    if of.cost is not None:
        found |= {"cost": of.cost, "currency": of.currency}
    return found


def _energy(joules: float, renewable_share: float | None) -> dict[str, object]:
    return {
        "energy_joules": joules,
        "energy_kwh": joules / _JOULES_PER_KWH,
        "renewable_share": renewable_share,
    }
