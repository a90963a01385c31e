"""Columns of text in Arrow's memory, so that a long file costs no Python object for each cell.

Arrays cross to and from numpy as buffers: pyarrow's own conversions import pandas wherever it is installed.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from thinkwatt.energy.profile import Floats
from thinkwatt.lab.readers.common import Ints

# Arrow's own allocator reserves a gigabyte, and keeps what it frees from numpy.
pa.set_memory_pool(pa.system_memory_pool())


class Cells(Sequence[str]):
    def __init__(self, *parts: Sequence[str] | pa.Array) -> None:
        self.array = pa.chunked_array([chunk for part in parts for chunk in _chunks(part)], pa.string())

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, row: Any) -> Any:
        return [self[i] for i in range(len(self))[row]] if isinstance(row, slice) else self.array[row].as_py()

    def __iter__(self) -> Iterator[str]:
        return (cell for chunk in self.array.chunks for cell in chunk.to_pylist())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def take(self, rows: Ints) -> "Cells":
        indices = pa.Array.from_buffers(pa.int64(), len(rows), [None, pa.py_buffer(rows)])
        return Cells(self.array.take(indices) if len(rows) else [])

    def distinct(self) -> tuple[list[str], Ints]:
        """The different cells in the order in which they first appear, and each row's place among them."""
        chunks = self.array.dictionary_encode().chunks
        codes = [np.from_dlpack(chunk.indices) for chunk in chunks] or [np.zeros(0, np.int32)]
        return chunks[-1].dictionary.to_pylist() if chunks else [], np.concatenate(codes)

    def halves(self) -> "Cells":
        """Each cell as two: what comes before its time of day, and the rest, which may be empty."""
        parts = []
        for chunk in self.array.chunks:
            offsets = np.frombuffer(chunk.buffers()[1], np.int32, len(chunk) + 1, 4 * chunk.offset)
            hour = np.from_dlpack(pc.find_substring(chunk, ":")) - 2
            edges = offsets.repeat(2)[1:]
            edges[1::2] = np.where(hour > 0, offsets[:-1] + hour, offsets[1:])
            parts.append(pa.StringArray.from_buffers(2 * len(chunk), pa.py_buffer(edges), chunk.buffers()[2]))
        return Cells(*parts)

    def plain_numbers(self, mark: str | None) -> Floats:
        """The cells that are bare digits with this decimal mark, or with none, and NaN for any other."""
        digits = r"^-?\d{1,20}" + (rf"(\{mark}\d{{1,20}})?$" if mark else "$")
        parts: list[Any] = [np.zeros(0)]
        for chunk in self.array.chunks:
            with suppress(pa.ArrowInvalid):
                if mark == "." and np.abs(values := np.from_dlpack(chunk.cast(pa.float64()))).max() < 1e100:
                    parts.append(values)
                    continue
            plain = pc.if_else(pc.match_substring_regex(chunk, digits), chunk, _chunks(["nan"])[0][0])
            parts.append(np.from_dlpack(pc.replace_substring(plain, ",", ".").cast(pa.float64())))
        return np.concatenate(parts)


def _chunks(part: Sequence[str] | pa.Array) -> list[pa.Array]:
    if isinstance(part := part.array if isinstance(part, Cells) else part, pa.Array | pa.ChunkedArray):
        return list(filter(len, getattr(part, "chunks", [part])))
    encoded = [cell.encode(errors="replace") for cell in part]
    edges = pa.py_buffer(np.cumsum([0, *map(len, encoded)], dtype=np.int32))
    return [pa.StringArray.from_buffers(len(part), edges, pa.py_buffer(b"".join(encoded)))] if part else []
