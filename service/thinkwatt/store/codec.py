"""The stored format: MessagePack behind a version and a checksum."""

import struct
from collections.abc import Iterator, Sequence
from typing import TypeVar
from zlib import crc32

import msgspec

from thinkwatt.dispatch.events import Event
from thinkwatt.dispatch.record import Record
from thinkwatt.dispatch.site import Site, SiteState
from thinkwatt.errors import StateError

# Raise it also when an event gains a field or is applied differently: an older replica would ignore the
# change, and part from the others in silence.
FORMAT_VERSION = 2

T = TypeVar("T")

_HEADER = struct.Struct(">HI")
_RECORDS_PER_PART = 500
_ENCODER = msgspec.msgpack.Encoder()
_EVENTS = msgspec.msgpack.Decoder(list[Event])
_HEAD = msgspec.msgpack.Decoder(tuple[SiteState, int])
_RECORDS = msgspec.msgpack.Decoder(list[Record])


def encode_entry(events: Sequence[Event]) -> bytes:
    return _seal(events)


def decode_entry(entry: bytes) -> list[Event]:
    return _decode(_EVENTS, entry)


def encode_snapshot(state: SiteState, records: Sequence[Record]) -> Iterator[bytes]:
    """In small parts, encoded as they are asked for, so that requests can be served in between."""
    yield _seal((state, len(records)))
    for start in range(0, len(records), _RECORDS_PER_PART):
        yield _seal(records[start : start + _RECORDS_PER_PART])


def decode_snapshot(parts: Sequence[bytes]) -> Site:
    state, count = _decode(_HEAD, parts[0])
    records = [record for part in parts[1:] for record in _decode(_RECORDS, part)]
    if len(records) != count:
        raise StateError(f"it is damaged: its snapshot holds {len(records)} of {count} tasks")
    return Site(state, records)


def verify(sealed: bytes) -> memoryview:
    """The payload, if it is whole and of a format that this release reads."""
    if not isinstance(sealed, bytes) or len(sealed) < _HEADER.size:
        raise StateError("it is damaged: an entry is cut short")
    version, checksum = _HEADER.unpack_from(sealed)
    payload = memoryview(sealed)[_HEADER.size :]
    if crc32(payload, version) != checksum:
        raise StateError("it is damaged: an entry fails its checksum")
    require_known(version)
    return payload


def require_known(version: int) -> None:
    if version > FORMAT_VERSION:
        raise StateError(
            f"it has format version {version}, newer than this release's {FORMAT_VERSION}; upgrade thinkwatt"
        )


def _seal(value: object) -> bytes:
    payload = _ENCODER.encode(value)
    return _HEADER.pack(FORMAT_VERSION, crc32(payload, FORMAT_VERSION)) + payload


def _decode(decoder: msgspec.msgpack.Decoder[T], sealed: bytes) -> T:
    try:
        return decoder.decode(verify(sealed))
    except msgspec.DecodeError as error:
        raise StateError(f"it is damaged: {error}") from None
