"""From a path to text: compression, byte-order marks and encodings."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from thinkwatt.errors import InputError
from thinkwatt.lab.readers.common import Notes, quoted

MAX_BYTES = 2**30
LEGACY_ASSUMED = "the text is not UTF-8 and was read as Windows-1252; if names look wrong, pass --encoding"

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or a zip archive; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"%PDF": "a PDF; export the data as CSV",
}


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as stream:
            data = stream.read(MAX_BYTES + 1)
        if data.startswith(b"\x1f\x8b") and len(data) <= MAX_BYTES:
            with gzip.GzipFile(fileobj=io.BytesIO(data)) as unpacked:
                data = unpacked.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} holds over {MAX_BYTES:,} bytes; split it, or keep fewer columns")
    return data


def decode(data: bytes, source: str, encoding: str | None, notes: Notes) -> tuple[str, str]:
    """The text, with every line ending in a line feed, and the encoding that gave it."""
    for magic, what in _NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(f"{source} is {what}")
    encoding = encoding or _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"--encoding {quoted(encoding or '')} is not known; examples are utf-8, cp1250 and shift_jis"
        ) from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{source} is not valid {encoding} ({error}); pass its --encoding") from None
        text, encoding = _not_utf8(data, notes)
    # DOS ends a file with Ctrl-Z, joined files have marks in the middle, and loggers pad with NUL.
    text = text.rstrip("\0\x1a").replace("\ufeff", "").replace("\u200b", "")
    if text.count("\0") > len(text) / 10 or len(re.findall("[\x01-\x08]", text[:2000])) > 10:
        raise InputError(f"{source} is not text; CSV, TSV, JSON Lines and Parquet can be read")
    if "\0" in text:
        notes.repair("removed NUL bytes", [text.count("\n", 0, text.index("\0")) + 1])
        text = text.replace("\0", "")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text, encoding or "utf-8"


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
