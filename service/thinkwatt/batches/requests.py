"""Reading what callers send: an upload, a new batch, and the place in a list."""

import asyncio
import codecs
import re
import time
from collections.abc import AsyncIterator
from typing import Annotated, Literal

import msgspec
from aiohttp import BodyPartReader, web
from aiohttp.http import HttpProcessingError
from msgspec import Meta, Struct

from thinkwatt.batches import limits
from thinkwatt.batches.files import TOO_LARGE, Files
from thinkwatt.batches.problems import invalid, quoted
from thinkwatt.batches.records import File
from thinkwatt.batches.tasks import APIS
from thinkwatt.errors import Refusal

_SILENCE_S = 60.0
_CHUNK_BYTES = 2**18
_MOST_PARTS, _FORM_BYTES = 16, 2**16
_WINDOW = re.compile(r"\s*(?:\d{1,9}(?:\.\d{1,9})?\s*(?:min|[smhdw])\s*){1,4}", re.ASCII)
_WINDOW_PART = re.compile(r"([\d.]+)\s*(min|[smhdw])")
_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}

_Metadata = Annotated[
    dict[Annotated[str, Meta(max_length=64)], Annotated[str, Meta(max_length=512)]], Meta(max_length=16)
]


class Expiry(Struct):
    seconds: Annotated[int, Meta(ge=limits.SHORTEST_EXPIRY_S, le=limits.LONGEST_EXPIRY_S)]
    anchor: Literal["created_at"] = "created_at"


class NewBatch(Struct):
    input_file_id: str
    endpoint: str
    completion_window: str
    metadata: _Metadata | None = None
    output_expires_after: Expiry | None = None

    def window_s(self) -> int:
        text = self.completion_window
        parts = _WINDOW_PART.findall(text) if len(text) <= 64 and _WINDOW.fullmatch(text) else []
        window_s = round(sum(float(number) * _SECONDS[unit] for number, unit in parts))
        if not limits.SHORTEST_WINDOW_S <= window_s <= limits.LONGEST_WINDOW_S:
            detail = f"completion_window must be from 15m to 30d, such as 90m, 24h or 7d, not {quoted(text)}"
            raise invalid("completion_window", detail)
        return window_s


async def new_batch(request: web.Request) -> NewBatch:
    try:
        async with asyncio.timeout(_SILENCE_S):
            body = await request.read()
        asked = msgspec.json.decode(body.removeprefix(codecs.BOM_UTF8), type=NewBatch)
    except (ValueError, RecursionError) as error:
        param = re.search(r"`\$\.(\w+)|field `(\w+)`", str(error))
        raise invalid(param and (param[1] or param[2]), f"the body is not a batch: {error}") from None
    if asked.endpoint not in APIS:
        detail = f"endpoint must be one of {', '.join(APIS)}, not {quoted(asked.endpoint)}"
        raise invalid("endpoint", detail)
    return asked


def limit_of(request: web.Request, default: int, most: int) -> int:
    text = request.query.get("limit") or str(default)
    if not re.fullmatch(r"[0-9]{1,9}", text) or not 1 <= int(text) <= most:
        raise invalid("limit", f"limit must be a whole number from 1 to {most:,}, not {quoted(text)}")
    return int(text)


async def upload(request: web.Request, files: Files, file_id: str, owner: str, keep_s: int) -> File:
    """Write the form's file to the disk as it arrives. One that declares too much is refused unread."""
    if request.content_type != "multipart/form-data":
        raise invalid(None, "send multipart/form-data with the fields `file` and `purpose`")
    if (request.content_length or 0) > limits.MAX_FILE_BYTES + _FORM_BYTES:
        raise Refusal("too_large", TOO_LARGE, param="file")
    files.require_room(request.content_length or 0)
    try:
        fields, filename, size = await _form(request, files, file_id)
    except (ValueError, AssertionError, RuntimeError, HttpProcessingError) as error:
        # aiohttp reports a malformed form in all of these ways.
        raise invalid(None, f"the form is malformed: {str(error)[:200]}") from None
    if filename is None:
        raise invalid("file", "the form has no `file`", "missing_required_parameter")
    _require_purpose(fields.get("purpose"))
    if (seconds := fields.get("expires_after[seconds]")) is not None:
        try:
            keep_s = min(keep_s, msgspec.convert({"seconds": seconds}, Expiry, strict=False).seconds)
        except ValueError as error:
            raise invalid("expires_after", f"expires_after: {error}") from None
    now = int(time.time())
    return File(file_id, owner, filename, "batch", size, now, now + keep_s)


async def _form(request: web.Request, files: Files, file_id: str) -> tuple[dict[str, str], str | None, int]:
    reader, fields, filename, size = await request.multipart(), dict[str, str](), None, 0
    for _ in range(_MOST_PARTS + 1):
        if (part := await asyncio.wait_for(reader.next(), _SILENCE_S)) is None:
            return fields, filename, size
        if not isinstance(part, BodyPartReader) or (part.name == "file" and filename is not None):
            raise invalid("file", "the form must have one file")
        if part.name == "file":
            # Bytes that are not UTF-8 arrive as surrogates, which JSON cannot hold.
            filename = (part.filename or "batch.jsonl").encode(errors="replace").decode()
            if len(filename) > limits.MAX_FILENAME:
                raise invalid("file", f"a file's name may have at most {limits.MAX_FILENAME:,} characters")
            size = await files.receive(file_id, _chunks(part))
        else:
            fields[part.name or ""] = await _field(part)
            if part.name == "purpose":
                _require_purpose(fields["purpose"])
    raise invalid(None, f"the form may have at most {_MOST_PARTS} fields")


async def _chunks(part: BodyPartReader) -> AsyncIterator[bytes]:
    while not part.at_eof():
        async with asyncio.timeout(_SILENCE_S):
            chunk = await part.read_chunk(_CHUNK_BYTES)
        yield chunk


async def _field(part: BodyPartReader) -> str:
    value = b""
    async for chunk in _chunks(part):
        if len(value := value + chunk) > _FORM_BYTES:
            raise invalid(None, f"the form's field {quoted(part.name)} is too long")
    return value.decode(errors="replace")


def _require_purpose(purpose: str | None) -> None:
    if purpose != "batch":
        raise invalid("purpose", f"purpose must be 'batch', not {quoted(purpose)}")
