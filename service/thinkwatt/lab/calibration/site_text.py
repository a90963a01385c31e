"""Writing fits into a site file, leaving its comments and other settings as they are."""

import os
import shutil
import tempfile
import textwrap
from collections.abc import Collection, Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any, cast

import tomlkit
from tomlkit.items import AoT, Comment, Item, Table, Whitespace

from thinkwatt.errors import InputError
from thinkwatt.lab.calibration.batch_law import BatchFit
from thinkwatt.lab.calibration.costs import CostFit
from thinkwatt.lab.calibration.curve import Fit
from thinkwatt.lab.readers.common import quoted, words
from thinkwatt.routing.catalog import Catalog

_TERMS = ("per_token", "per_token2", "per_prompt_token")
# With a model loaded; measured by github.com/8bitai/gpu-parking-tax.
_IDLE_W = {"h100": 122, "a100": 80, "l40s": 102}
# An H100's 122 W over the 434 W that it draws with Qwen3-14B.
_IDLE_SHARE = 0.28


def with_costs(text: str, catalog: Catalog, fits: Mapping[str, Mapping[str, CostFit]]) -> str:
    """A quantity that was not measured keeps the value that the file gave it, or implied."""
    document = tomlkit.parse(text)
    models = _Named(document, "models", "name")
    for name, by_quantity in fits.items():
        known = catalog.models.get(name)
        with models.editing(name) as table:
            for quantity in ("joules", "seconds"):
                if (fit := by_quantity.get(quantity)) is not None:
                    _put_cost(table, quantity, fit)
                elif known is None:
                    raise InputError(
                        f"the costs have too few {quantity} for {quoted(name)}, which the site file lacks; "
                        "measure them, or add a [[models]] table with joules_per_token and seconds_per_token"
                    )
                elif f"{quantity}_per_token" not in table:
                    for key in (f"{quantity}_{term}" for term in _TERMS):
                        _put(table, key, float(f"{getattr(known.cost, key):.6g}"), "assumed, from the shape")
    return tomlkit.dumps(document)


def with_servers(text: str, fits: Mapping[str, BatchFit]) -> str:
    """Each model gets its batch law, and its servers their power. A model with no server gets one."""
    document = tomlkit.parse(text)
    models = _Named(document, "models", "name")
    for name, fit in fits.items():
        with models.editing(name) as table:
            _put_batch_law(table, fit)
    servers = _Named(document, "servers", "name")
    for name, fit in fits.items():
        own = [str(each["name"]) for each in document["servers"].unwrap() if each["model"] == name]
        for server in own or [servers.unused_name("-".join(words(name.rpartition("/")[2]))[:50] or "server")]:
            with servers.editing(server) as table:
                _put_server(table, name, fit)
    return tomlkit.dumps(document)


def with_curves(
    text: str, fits: Mapping[str, Mapping[str, Fit]], confidence: float, estimated: Container[str] = ()
) -> str:
    """Each fit replaces the curve of its class and model. All other curves stay.

    `estimated` holds the models whose tokens were not all counted.
    """
    document = tomlkit.parse(text)
    classes = _Named(document, "task_classes", "name")
    for name, by_model in fits.items():
        with classes.editing(name) as task_class:
            task_class.pop("theta", None)
            curves = _Named(task_class, "curves", "model")
            for model, fit in by_model.items():
                with curves.editing(model) as table:
                    _put(table, "model", model, describe_fit(fit))
                    mark = "; TOKENS ESTIMATED from the length of the text" if model in estimated else ""
                    _put(table, "samples", fit.curve.samples, describe_evidence(fit) + mark)
                    _put(table, "budgets", _array(fit.curve.budgets))
                    _put(table, "success", _array(fit.curve.success), f"{confidence * 100:g} % lower bounds")
                    _put(table, "expected_tokens", _array(map(int, fit.curve.expected_tokens)))
                    _put(table, "tokens_sd", _array(map(int, fit.curve.tokens_sd)))
    return tomlkit.dumps(document)


def with_classifier(text: str, file_name: str) -> str:
    document = tomlkit.parse(text)
    site = document.setdefault("site", tomlkit.table())
    tail = _lift_closing_comments(site) if isinstance(site, Table) else []
    site["classifier"] = file_name
    if tail:
        _last_body(site).extend(tail)
    return tomlkit.dumps(document)


def without_curves(text: str, stale: Collection[tuple[str, str]]) -> str:
    """`stale` holds classes and models. A class that is left with no curve goes too."""
    document = tomlkit.parse(text)
    classes = _Named(document, "task_classes", "name")
    for name, model in stale:
        with classes.editing(name) as table:
            left = _Named(table, "curves", "model").remove(model)
        if not left:
            classes.remove(name)
    return tomlkit.dumps(document)


def describe_fit(fit: Fit) -> str:
    if fit.law is None:
        return "empirical curve: too few budgets or successes to test the law"
    law = fit.law
    parameters = f"ceiling {law.ceiling:.3f}, capability {law.capability:.3g}, skills {law.skills:.3g}"
    if fit.follows_law:
        return f"the paper's law: {parameters}"
    if fit.law_fits:
        return f"empirical curve: the law ({parameters}) falls short of the best observed rate"
    return f"empirical curve: the law misses by up to {law.worst_error(fit.observed):.2f}"


def describe_evidence(fit: Fit) -> str:
    evidence = fit.evidence
    rows, levels = len(evidence.budgets), len(set(evidence.budgets.tolist()))
    if levels > 1:
        budgets = f"at {levels:,} budgets: {evidence.design.value}"
    else:
        budgets = (
            "uncapped" if evidence.budgets[0] == float("inf") else f"at budget {evidence.budgets[0]:,.0f}"
        )
    questions = "" if evidence.questions is None else f"; {evidence.questions.max() + 1:,} questions"
    return f"from {rows:,} {'row' if rows == 1 else 'rows'} {budgets}{questions}"


def write_atomically(path: Path, text: str | bytes, mode_of: Path | None = None) -> None:
    """A service that reloads the file sees the old text or the new, never a part.

    A site file may hold keys, so a new one takes the permissions of `mode_of`, and an old one keeps its own.
    """
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is not a regular file; give a file's name")
    try:
        with tempfile.TemporaryDirectory(prefix=".calibrate-", dir=target.parent) as folder:
            draft = Path(folder, "draft")
            with draft.open("wb") as file:
                file.write(text.encode() if isinstance(text, str) else text)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            elif mode_of is not None:
                draft.chmod(mode_of.stat().st_mode & 0o666 | 0o600)
            draft.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


class _Named:
    """An array of tables, by the value of one key. One written inline is unfolded, to hold comments."""

    def __init__(self, parent: Any, array: str, key: str) -> None:
        if not isinstance(parent.get(array), AoT):
            tables = tomlkit.aot()
            for inline in parent.pop(array).unwrap() if array in parent else ():
                tables.append(tomlkit.item(inline))
            parent[array] = tables
        self._tables, self._key = parent[array], key
        self._by_name = {str(table[key]): table for table in self._tables}

    def unused_name(self, stem: str) -> str:
        return next(name for number in count(1) if (name := f"{stem}-{number}") not in self._by_name)

    def remove(self, name: str) -> int:
        """Returns how many tables are left."""
        index = list(self._by_name).index(name)
        tail = _lift_closing_comments(self._by_name.pop(name))
        del self._tables[index]
        if index:
            _last_body(self._tables[index - 1]).extend(tail)
        return len(self._tables)

    @contextmanager
    def editing(self, name: str) -> Iterator[Table]:
        """The table of this name, made if need be."""
        table = self._by_name.get(name)
        tail = _lift_closing_comments(self._tables if table is None else table)
        if table is None:
            table = self._by_name[name] = tomlkit.table().add(self._key, name)
            self._tables.append(table)
            table.trivia.indent = "\n"
        yield table
        _last_body(table).extend(tail)


def _lift_closing_comments(item: Table | AoT) -> list[Any]:
    """TOML Kit files a comment above one table under the one before it, so an edit must put it back last."""
    last, tail = _last_body(item), list[Any]()
    while last and isinstance(last[-1][1], Comment | Whitespace):
        tail.insert(0, last.pop())
    return tail


def _last_body(item: Table | AoT) -> list[Any]:
    """The entries of the innermost table that `item` ends with."""
    if isinstance(item, AoT):
        return _last_body(item[-1]) if len(item) else []
    body = item.value.body
    key, last = body[-1] if body else (None, None)
    return _last_body(last) if isinstance(last, Table | AoT) and not (key and key.is_dotted()) else body


def _put_cost(table: Table, quantity: str, fit: CostFit) -> None:
    tokens, prompts = fit.used.tokens, fit.used.prompt_tokens
    evidence = (
        f"measured: {len(tokens):,} runs of {tokens.min():,.0f} to {tokens.max():,.0f} tokens, "
        f"held-out median error {fit.error() * 100:.1f} %"
    )
    _put(table, f"{quantity}_per_token", fit.per_token, evidence)
    _put(table, f"{quantity}_per_token2", fit.per_token2, "measured")
    if prompts.any():
        evidence = f"measured: prompts of {prompts.min():,.0f} to {prompts.max():,.0f} tokens"
        _put(table, f"{quantity}_per_prompt_token", fit.per_prompt_token, evidence)


def _put_batch_law(table: Table, fit: BatchFit) -> None:
    law, sizes = fit.law, fit.used.sizes
    # The measurements are averages over whole runs, so the cost of a growing context is in them already.
    for key in ("seconds_per_token2", "joules_per_token2"):
        table.pop(key, None)
    error = {each: f"held-out median error {fit.error(each) * 100:.1f} %" for each in fit.errors}
    batches = f"{len(sizes)} batch sizes from {sizes[0]:,.0f} to {sizes[-1]:,.0f}"
    _put(table, "seconds_per_token", law.seconds_per_token, f"measured: {batches}")
    _put(table, "seconds_per_token_per_task", law.seconds_per_token_per_task, f"measured: {error['seconds']}")
    _put(table, "joules_per_token", law.joules_per_token, f"measured, on top of busy_w: {error['joules']}")


def _put_server(table: Table, model: str, fit: BatchFit) -> None:
    used, busy_w = fit.used, fit.law.busy_w
    if "model" not in table:
        _put(table, "model", model)
        _put(table, "max_concurrent", int(used.sizes[-1]), "measured: the largest batch")
    _put(table, "busy_w", busy_w, f"measured: {used.setup}".removesuffix(": "))
    published = next((_IDLE_W[word] for word in words(used.gpu) if word in _IDLE_W), None)
    if used.idle_w is not None:
        _put(table, "idle_w", round(used.idle_w, 1), "measured")
    elif "idle_w" not in table and published:
        _put(table, "idle_w", published * used.gpus, f"assumed: {published} W a GPU, as published")
    elif "idle_w" not in table:
        _put(table, "idle_w", round(_IDLE_SHARE * busy_w), f"assumed: {_IDLE_SHARE} of busy_w, as on an H100")
    if table.unwrap()["idle_w"] > busy_w:
        _put(table, "idle_w", busy_w, "assumed: no more than busy_w")


def _put(table: Table, key: str, value: Any, comment: str | None = None) -> None:
    """With no comment of its own, a key keeps the one that it had."""
    table[key] = value
    if comment is not None:
        trivia = cast(Item, table.item(key)).trivia
        trivia.comment_ws, trivia.comment = "  ", f"# {comment}"


def _array(values: Iterable[float]) -> Item:
    flat = ", ".join(map(str, values))
    lines = textwrap.wrap(flat, 100)
    return tomlkit.array(f"[{flat}]" if len(lines) == 1 else "[\n    " + "\n    ".join(lines) + ",\n]")
