"""Inspect AI's logs: a JSON document, or an `.eval` archive with a member for each sample."""

import json
import re
import struct
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from itertools import takewhile
from pathlib import Path
from typing import BinaryIO

from thinkwatt.errors import InputError
from thinkwatt.lab.calibration.tools.records import (
    Numbered,
    Record,
    Run,
    at,
    cell,
    mapping,
    prompt_text,
    records,
    table_of,
    text_of,
    total,
)
from thinkwatt.lab.readers import Table
from thinkwatt.lab.readers.common import Notes, quoted
from thinkwatt.lab.readers.decoding import MAX_BYTES

# A log that was cut short has only the second.
_HEADERS = ("header.json", "_journal/start.json")
# A very long sample is a folder, of which only its shell is needed.
_SAMPLE = re.compile(r"samples/.*_epoch_\d+(/sample)?\.json", re.DOTALL)
_ZSTANDARD = 93
_LETTERS = {"C": 1, "I": 0, "N": 0, "P": 0.5}


def recognises(record: Record) -> bool:
    return at(record, "eval", "task") is not None and at(record, "eval", "model") is not None


def read(logs: Numbered, source: str, notes: Notes) -> Table:
    runs = [run for _, log in logs for run in _runs(log, records(log.get("samples")), notes)]
    return table_of(runs, source, "Inspect AI", notes)


def read_archive(path: Path) -> Table | None:
    """None if the archive is something else, such as a workbook. One sample is in memory at a time."""
    notes = Notes()
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            # A sample that was run again is written again, and the later member stands.
            members = {each.filename: each for each in archive.infolist()}
            header = next((members[name] for name in _HEADERS if name in members), None)
            if header is None:
                return None
            samples = (
                _member(file, archive, each) for name, each in members.items() if _SAMPLE.fullmatch(name)
            )
            runs = list(_runs(_member(file, archive, header), samples, notes))
    except (
        OSError,
        EOFError,
        ValueError,
        RuntimeError,
        struct.error,
        zlib.error,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(f"{path} is a damaged archive ({error}); copy or write it again") from None
    return table_of(runs, str(path), "Inspect AI", notes)


def _member(file: BinaryIO, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Record:
    if max(member.file_size, member.compress_size) > MAX_BYTES:
        raise InputError(f"{file.name}: {quoted(member.filename)} holds over {MAX_BYTES:,} bytes")
    if member.compress_type != _ZSTANDARD:
        return mapping(json.loads(archive.read(member)))
    # zipfile knows Zstandard only from Python 3.14, so the bytes after the local header go to Arrow's codec.
    import pyarrow as pa

    file.seek(member.header_offset + 26)
    file.seek(sum(struct.unpack("<HH", file.read(4))), 1)
    with pa.CompressedInputStream(pa.BufferReader(file.read(member.compress_size)), "zstd") as stream:
        data = stream.read(member.file_size)
    if zlib.crc32(data) != member.CRC:
        raise zipfile.BadZipFile(f"bad checksum for {quoted(member.filename)}")
    return mapping(json.loads(data))


def _runs(log: Record, samples: Iterable[Record], notes: Notes) -> Iterator[Run]:
    task, model = cell(at(log, "eval", "task")), cell(at(log, "eval", "model"))
    settings = mapping(at(log, "plan", "config")) | mapping(at(log, "eval", "model_generate_config"))
    if log.get("status") != "success":
        notes.assume("the evaluation did not finish; its missing samples may be the longer and harder ones")
    for number, sample in enumerate(samples, 1):
        yield Run(
            line=number,
            id=sample.get("uuid"),
            task_class=task.rpartition("/")[2],
            model=model,
            question_id=f"{task}/{cell(sample.get('id'))}",
            prompt=_prompt(sample),
            response=text_of(at(sample, "output", "choices", 0, "message")),
            tokens=_tokens(sample, model),
            settings=settings,
            scores={name: _score(at(each, "value")) for name, each in mapping(sample.get("scores")).items()},
            extra={"metadata": sample.get("metadata")},
        )


def _tokens(sample: Record, model: str) -> float | None:
    """A model's total includes any grading that it did, so it is used only for several turns."""
    turns = sum(map(_is_generated, records(sample.get("messages"))))
    last, whole = at(sample, "output", "usage"), at(sample, "model_usage", model)
    return total(at((whole or last) if turns > 1 else (last or whole), "output_tokens"))


def _is_generated(message: Record) -> bool:
    return message.get("role") == "assistant" and message.get("source") != "input"


def _prompt(sample: Record) -> str:
    """The question as the model first got it, with any template and choices that a solver added."""
    opening = list(takewhile(lambda each: not _is_generated(each), records(sample.get("messages"))))
    text = prompt_text(opening or sample.get("input"))
    attachments = mapping(sample.get("attachments"))
    return re.sub(r"attachment://(\w+)", lambda found: cell(attachments.get(found[1])), text)


def _score(value: object) -> object:
    if isinstance(value, dict):
        return {
            name: _LETTERS.get(each, each) if isinstance(each, str) else each for name, each in value.items()
        }
    return _LETTERS.get(value, value) if isinstance(value, str) else value
