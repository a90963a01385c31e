"""Opening files and folders of graded runs, whichever tool wrote them, and renaming their columns."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from thinkwatt.errors import InputError
from thinkwatt.lab.calibration.outcomes import COLUMNS
from thinkwatt.lab.calibration.tools import inspect_ai, langfuse, lm_eval, promptfoo
from thinkwatt.lab.calibration.tools.records import Numbered, Record, chat_prompts, json_records, mapping
from thinkwatt.lab.readers import Table, read_table
from thinkwatt.lab.readers.common import Notes, listing, quoted
from thinkwatt.lab.readers.decoding import decode, read_bytes

MAX_FILES = 10_000
_LOG = re.compile(r"[^.~].*\.(eval|jsonl?|ndjson|csv|tsv|parquet|xlsx)(\.gz)?", re.IGNORECASE)
# What lm-evaluation-harness and Inspect AI write beside their logs.
_SUMMARY = re.compile(r"(results_\d{4}-.*|logs|listing|eval-set)\.json")
_OPENS_AS_JSON = re.compile(rb"[\s\0\xef\xbb\xbf\xfe\xff]*[\[{`/]")
# A code fence or a comment. No line of JSON starts so, as its strings hold no line ends.
_NOT_JSON = re.compile(r"^(```|//).*", re.MULTILINE)
_TOOLS = (inspect_ai, lm_eval, promptfoo)


def open_logs(
    paths: Sequence[Path],
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> list[Table]:
    """A table for each log. A folder stands for the logs in it, at any depth."""
    tables: list[Table] = []
    of_langfuse: list[tuple[Numbered, str, Notes]] = []
    for path in log_paths(paths):
        source, notes = str(path), Notes()
        if _is_archive(path) and (table := inspect_ai.read_archive(path)) is not None:
            tables.append(table)
            continue
        text = _json_text(path, encoding, notes)
        first = _first_record(text)
        if tool := next((tool for tool in _TOOLS if tool.recognises(first)), None):
            tables.append(tool.read(json_records(text, source), source, notes))
        elif langfuse.recognises(first):
            of_langfuse.append((json_records(text, source), source, notes))
        else:
            has_chats = '"role"' in text
            del text, first
            table = read_table(path, decimal=decimal, encoding=encoding, sheet=sheet)
            if has_chats:
                table = _with_chats(table, _json_text(path, encoding, Notes()))
            if langfuse.recognises(dict.fromkeys(table.columns)):
                of_langfuse.append((_records(table), source, table.notes))
            else:
                tables.append(table)
    if of_langfuse and not (generations := langfuse.read(of_langfuse)):
        raise InputError(
            f"{of_langfuse[0][1]} is from Langfuse, but holds no generations; "
            "export the observations too, and give both files"
        )
    tables += generations if of_langfuse else []
    if not any(map(len, tables)):
        raise InputError(
            f"{listing(list(map(str, paths)), 5)} holds no runs; was it written with its samples?"
        )
    return [table for table in tables if len(table)]


def log_paths(paths: Sequence[Path]) -> list[Path]:
    """Each file once, without the summaries that tools write beside their logs."""
    found = {each.resolve(): each for path in paths for each in _within(path)}
    if len(found) > MAX_FILES:
        raise InputError(f"there are {len(found):,} logs, and at most {MAX_FILES:,} are read; join some")
    logs = [path for path in found.values() if not _is_summary(path)]
    if not logs:
        raise InputError(
            f"there is no log of single runs in {listing(list(map(str, paths)), 5)}; "
            "lm-evaluation-harness writes one only with --log_samples"
        )
    return logs


def remap(tables: Sequence[Table], sources: Mapping[str, str], constants: Mapping[str, str]) -> list[Table]:
    """Give our columns the cells of others, or a constant. A table that lacks a source is left as it is."""
    for flag, given in (("--map", sources), ("--set", constants)):
        if unknown := [name for name in given if name not in COLUMNS]:
            raise InputError(
                f"{flag} cannot give {listing(unknown)}; left of the = goes one of {listing(COLUMNS)}"
            )
    for source in sources.values():
        if not any(source in table for table in tables):
            known = dict.fromkeys(column for table in tables for column in table.columns)
            raise InputError(f"--map: there is no column {quoted(source)}; the logs have {listing(known)}")
    remapped = []
    for table in tables:
        found = {name: column for name, source in sources.items() if (column := table.find(source))}
        # A column that names the question may still be the prompt or the class.
        moved = {column for name, column in found.items() if name != "question_id" or column not in COLUMNS}
        cells = {name: each for name, each in table.cells.items() if name not in moved}
        cells |= {name: table.cells[column] for name, column in found.items()}
        cells |= {name: [value] * len(table) for name, value in constants.items()}
        if constants.get("question_id") == "":
            # Were it left empty, another column would be found to take its place.
            cells["question_id"] = [f"{table.source}:{row}" for row in range(len(table))]
        remapped.append(replace(table, cells=cells))
    return remapped


def _within(path: Path) -> Iterator[Path]:
    if path.is_dir():
        yield from (each for each in sorted(path.rglob("*")) if _LOG.fullmatch(each.name) and each.is_file())
    else:
        yield path


def _is_summary(path: Path) -> bool:
    if not _SUMMARY.fullmatch(path.name):
        return False
    first = _first_record(_json_text(path, None, Notes()))
    lists_logs = all(name.endswith((".eval", ".json")) for name in first) and bool(first)
    return lists_logs or "eval_set_id" in first or ("results" in first and "configs" in first)


def _is_archive(path: Path) -> bool:
    return _start(path).startswith(b"PK\x03\x04")


def _start(path: Path) -> bytes:
    """Nothing of a pipe, which can be read only once."""
    try:
        if path.is_file():
            with path.open("rb") as file:
                return file.read(4096)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    return b""


def _json_text(path: Path, encoding: str | None, notes: Notes) -> str:
    """The file's text if it may be JSON, in any encoding, and otherwise nothing."""
    start = _start(path)
    data = read_bytes(path) if _OPENS_AS_JSON.match(start) or start.startswith(b"\x1f\x8b") else b""
    if not _OPENS_AS_JSON.match(data):
        return ""
    return _NOT_JSON.sub("", decode(data, str(path), encoding, notes)[0])


def _first_record(text: str) -> Record:
    opening = re.match(r"\s*(\[\s*)?(?=\{)", text)
    try:
        return mapping(json.JSONDecoder().raw_decode(text, opening.end())[0]) if opening else {}
    except (ValueError, RecursionError):
        # The general reader says where the fault is.
        return {}


def _with_chats(table: Table, text: str) -> Table:
    """The general reader leaves out lists. A list of chat messages becomes its last user message."""
    try:
        rows = [dict(chat_prompts(record)) for _, record in json_records(text, table.source)]
    except InputError:
        rows = []
    if len(rows) != len(table):
        table.notes.assume("lists of chat messages are read only from JSON Lines or a plain JSON array")
        return table
    cells = dict(table.cells)
    for name in dict.fromkeys(name for row in rows for name in row):
        plain = cells.get(name, [""] * len(table))
        cells[name] = [row.get(name, cell) for row, cell in zip(rows, plain, strict=True)]
    return replace(table, cells=cells)


def _records(table: Table) -> Numbered:
    rows = zip(table.lines.tolist(), zip(*table.cells.values(), strict=True), strict=True)
    return [(line, dict(zip(table.columns, row, strict=True))) for line, row in rows]
