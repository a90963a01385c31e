"""Reading a file of requests a line at a time, in whichever encoding its first bytes show."""

import codecs
import io
from collections.abc import Generator
from pathlib import Path
from typing import Any

import msgspec

from thinkwatt.batches.limits import MAX_CUSTOM_ID, MAX_LINE_BYTES, MAX_NESTING
from thinkwatt.batches.problems import invalid, quoted
from thinkwatt.errors import Refusal

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    b"{\0\0\0": "utf-32-le",
    b"\0\0\0{": "utf-32-be",
    b"{\0": "utf-16-le",
    b"\0{": "utf-16-be",
}


def codec_of(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(4)
    return next((codec for mark, codec in _MARKS.items() if head.startswith(mark)), "utf-8")


def raw_lines(path: Path, codec: str) -> Generator[tuple[int, int, bytes | None], None, None]:
    """The number, offset and bytes of each line, or None for a blank. One that is too long ends them."""
    # Latin-1 passes every byte through, so a line with bad UTF-8 is found by its number.
    through = "latin-1" if codec == "utf-8" else codec
    blank = " \t\r\n" + ("\xef\xbb\xbf" if codec == "utf-8" else "\ufeff")
    with io.TextIOWrapper(path.open("rb"), through, "replace", newline="") as text:
        number = offset = 0
        while line := text.readline(MAX_LINE_BYTES + 1):
            number, raw = number + 1, line.encode(through)
            yield number, offset, raw if line.lstrip(blank) or len(raw) > MAX_LINE_BYTES else None
            if len(raw) > MAX_LINE_BYTES:
                return
            offset += len(raw)


def parse(raw: bytes, codec: str) -> dict[str, Any]:
    if len(raw) > MAX_LINE_BYTES:
        raise invalid(None, f"the line is over {MAX_LINE_BYTES // 2**20} MiB", "line_too_large")
    try:
        # Files that were joined have a byte-order mark at each seam.
        data = (raw if codec == "utf-8" else raw.decode(codec).encode()).removeprefix(codecs.BOM_UTF8)
        request = msgspec.json.decode(data)
    except UnicodeError:
        raise invalid(
            None, f"the line is not {codec.upper()}; save the file as UTF-8", "invalid_json_line"
        ) from None
    except msgspec.DecodeError as error:
        raise invalid(None, f"the line is not one whole JSON object: {error}", "invalid_json_line") from None
    except RecursionError:
        raise _too_deep() from None
    if not isinstance(request, dict):
        raise invalid(
            None, "each line must be one JSON object, with no list around them", "invalid_json_line"
        )
    if data.count(b"[") + data.count(b"{") > MAX_NESTING and _nesting(request) > MAX_NESTING:
        raise _too_deep()
    return request


def envelope(request: dict[str, Any], endpoint: str) -> tuple[str, dict[str, Any]]:
    """The custom id and the body. `url` is only compared, so no line can choose where it is sent."""
    for key in ("custom_id", "method", "url", "body"):
        if request.get(key) is None:
            raise invalid(key, f"{key} is missing", "missing_required_parameter")
    custom_id, body = request["custom_id"], request["body"]
    if not isinstance(custom_id, str) or not 0 < len(custom_id) <= MAX_CUSTOM_ID:
        raise invalid("custom_id", f"custom_id must be text of 1 to {MAX_CUSTOM_ID} characters")
    if request["method"] not in ("POST", "post"):
        raise invalid("method", f"method must be POST, not {quoted(request['method'])}")
    if request["url"] != endpoint:
        detail = f"url must be the batch's endpoint, {endpoint}, not {quoted(request['url'])}"
        raise invalid("url", detail, "mismatched_endpoint")
    if not isinstance(body, dict):
        raise invalid("body", "body must be a JSON object")
    if not isinstance(body.get("model"), str):
        raise invalid("body.model", "body.model must name a model", "missing_required_parameter")
    for key in ("stream", "background"):
        if body.get(key):
            raise invalid(f"body.{key}", f"body.{key} must be false: a batch keeps whole answers")
    return custom_id, body


def _too_deep() -> Refusal:
    return invalid(None, f"the line is nested over {MAX_NESTING} levels deep", "invalid_json_line")


def _nesting(value: object) -> int:
    depth, level = 0, [value]
    while level := [each for each in level if isinstance(each, dict | list)]:
        depth += 1
        level = [item for each in level for item in (each.values() if isinstance(each, dict) else each)]
    return depth
