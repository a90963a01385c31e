"""From a path to text: compression, byte-order marks and encodings."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from thinkwatt.errors import InputError
from thinkwatt.lab.readers.common import Notes

MAX_BYTES = 2**28
MAX_ROWS = 5_000_000
MAX_CELLS = 50_000_000
LEGACY_ASSUMED = "the text is not UTF-8 and was read as Windows-1252; if names look wrong, pass --encoding"

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_size(source: object, *, size: int = 0, rows: int = 0, cells: int = 0) -> None:
    limits = {"bytes": (size, MAX_BYTES), "rows": (rows, MAX_ROWS), "cells": (cells, MAX_CELLS)}
    for what, (count, limit) in limits.items():
        if count > limit:
            raise InputError(f"{source} holds over {limit:,} {what}; split it, or keep fewer columns")


def read_bytes(path: Path) -> bytes:
    data = io.BytesIO()
    try:
        require_size(path, size=path.stat().st_size)
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek().startswith(b"\x1f\x8b") else file
            while data.write(stream.read(2**20)):
                require_size(path, size=data.tell())
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    return data.getvalue()


def decode(data: bytes, source: str, encoding: str | None, notes: Notes) -> tuple[str, str]:
    """The text, with every line ending in a line feed, and the encoding that gave it."""
    if data.startswith(b"%PDF"):
        raise InputError(f"{source} is a PDF; export the data as CSV")
    encoding = encoding or _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is not known; try utf-8, cp1250 or shift_jis") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{source} is not valid {encoding} ({error}); pass its --encoding") from None
        text, encoding = _not_utf8(data, notes)
    # DOS ends a file with Ctrl-Z, joined files have marks in the middle, and loggers pad with NUL.
    padded, text = text.endswith("\0" * 8), text.rstrip("\0\x1a").replace("\ufeff", "").replace("\u200b", "")
    if padded and text[-1:] not in "\r\n]}":
        text += "\0" * 8
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if len(re.findall("[\x01-\x08]", text[:2000])) > 10:
        raise InputError(f"{source} is not text; CSV, TSV, JSON, XLSX and Parquet can be read")
    if "\0" in text:
        notes.repair("removed NUL bytes, and any row they tore", [text.count("\n", 0, text.index("\0")) + 1])
        text = re.sub(r"(?m)^(.*\n)?.*\0{8}(.*)", _after_power_cut, text).replace("\0", "")
    return text, encoding or "utf-8"


def _after_power_cut(match: re.Match[str]) -> str:
    """NULs stand for lost text. What follows them is a whole row only if it starts like the row above."""
    above, rest = match[1] or "", match[2]
    alike = re.sub(r"\d", "0", above[:10]) == re.sub(r"\d", "0", rest[:10])
    return above + rest if alike or not above else above


def _not_utf8(data: bytes, notes: Notes) -> tuple[str, str]:
    text = data.decode("utf-8", errors="replace")
    broken = text.count("\ufffd")
    if len(re.findall("[\x80-\u017f\u2010-\u2122]", text)) >= 2 * broken:
        notes.repair("replaced bytes that are not UTF-8", [text.count("\n", 0, text.index("\ufffd")) + 1])
        return text, "utf-8"
    # Digits and separators are the same in every legacy code page, so only names are at stake.
    notes.assume(LEGACY_ASSUMED)
    return data.decode("cp1252", errors="replace"), "cp1252"


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
