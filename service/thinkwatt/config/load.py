"""Reading a site file, and the THINKWATT_ variables that override it."""

import codecs
import json
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from thinkwatt.config.site_file import SiteFile, SiteTable
from thinkwatt.errors import InputError

MAX_BYTES = 64 * 2**20
_PREFIX = "THINKWATT_"
_TABLES = ("hardware", "scaling", "keys")
_LISTS = ("models", "servers", "task_classes", "sources", "signals")


def load_site_file(path: Path | None, environ: Mapping[str, str] = os.environ) -> SiteFile:
    """With no path, the paper's site."""
    return parse_site_file(read_site_text(path) if path else "", str(path or "settings"), environ)


def read_site_text(path: Path) -> str:
    """The file's text with Unix line ends, however an editor saved it."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the site file {path}: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: a site file may hold at most {MAX_BYTES // 2**20} MiB")
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def parse_site_file(text: str, origin: str, environ: Mapping[str, str]) -> SiteFile:
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{origin} is not valid TOML: {error}") from None
    variables = _override(document, environ)
    try:
        return SiteFile.model_validate(document)
    except ValidationError as error:
        problems = []
        for each in error.errors()[:10]:
            key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in each["loc"])[1:]
            source = next((name for start, name in variables.items() if key.startswith(start)), origin)
            problems.append(": ".join(filter(None, (source, key, each["msg"].removeprefix("Value error, ")))))
        raise InputError("\n".join(problems)) from None


def _override(document: dict[str, Any], environ: Mapping[str, str]) -> dict[str, str]:
    """Write the variables into the document, and return each one's name by the key that it set."""
    used = {}
    for variable, value in environ.items():
        if not variable.startswith(_PREFIX) or not value:
            continue
        name = variable.removeprefix(_PREFIX).lower()
        table, _, key = name.partition("_")
        if name in _LISTS:
            try:
                document[name] = json.loads(value)
            except ValueError as error:
                raise InputError(f"{variable} must be a JSON list of tables: {error}") from None
            used[name] = variable
            continue
        if name in SiteTable.model_fields:
            table, key = "site", name
        elif table not in _TABLES:
            continue
        if isinstance(document.setdefault(table, {}), dict):
            document[table][key] = value
            used[f"{table}.{key}"] = variable
    return used
