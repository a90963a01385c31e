"""Submitting a file and fetching its results, so that a run which is cut short can be taken up again."""

import hashlib
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, TypeVar
from uuid import uuid4

import httpx
import msgspec

from thinkwatt.batches import jsonl
from thinkwatt.batches.limits import MAX_FILE_BYTES
from thinkwatt.batches.tasks import APIS
from thinkwatt.errors import InputError, Refusal
from thinkwatt_client.connection import http_options

T = TypeVar("T")

_FORMAT_VERSION = 1
_PASSING = (408, 429, 502, 503, 504)
_LONGEST_PAUSE_S = 30.0


class Receipt(msgspec.Struct):
    """Kept beside the output. `key` lets the server know a request for a batch that it has already made."""

    version: int
    sha256: str
    key: str
    file_id: str | None = None
    batch_id: str | None = None


class Submission:
    """`say` is told of an outage. Once the server has answered or holds the batch, outages are waited out."""

    def __init__(
        self, url: str, api_key: str | None, source: Path, out: Path, say: Callable[[str], None]
    ) -> None:
        try:
            options = http_options(url.rstrip("/").removesuffix("/v1"), api_key)
        except ValueError as error:
            raise InputError(str(error)) from None
        del options["headers"]["content-type"]
        self._source, self._out, self._say = source, out.resolve(), say
        self.receipt_path = Path(f"{self._out}.batch")
        self._receipt = self._read_receipt()
        self._reached = self._receipt.batch_id is not None
        self._http = httpx.Client(**options, timeout=httpx.Timeout(120.0, connect=10.0))

    def close(self) -> None:
        self._http.close()

    @property
    def batch_id(self) -> str | None:
        return self._receipt.batch_id

    def submit(self, window: str, metadata: dict[str, str]) -> None:
        receipt = self._receipt
        asked = {"endpoint": self._endpoint(), "completion_window": window, "metadata": metadata or None}
        self._out.parent.mkdir(parents=True, exist_ok=True)
        self._save_receipt()
        if receipt.file_id is None:
            receipt.file_id = self._patiently(self._upload)["id"]
            self._save_receipt()
        asked["input_file_id"] = receipt.file_id
        receipt.batch_id = self._ask(
            "POST", "/v1/batches", json=asked, headers={"idempotency-key": receipt.key}
        )["id"]
        self._save_receipt()

    def look(self) -> dict[str, Any]:
        return self._ask("GET", f"/v1/batches/{self.batch_id}")

    def cancel(self) -> None:
        self._ask("POST", f"/v1/batches/{self.batch_id}/cancel")

    def fetch(self, batch: dict[str, Any]) -> None:
        """Write the answers, and after them the errors. The file appears whole or not at all."""

        def download() -> None:
            with _replacing(self._out) as draft, draft.open("wb") as file:
                for file_id in filter(None, (batch["output_file_id"], batch["error_file_id"])):
                    with self._http.stream("GET", f"/v1/files/{file_id}/content") as response:
                        file.writelines(self._checked(response).iter_bytes())

        self._patiently(download)

    def forget(self) -> None:
        self.receipt_path.unlink(missing_ok=True)

    def _read_receipt(self) -> Receipt:
        if not self._source.is_file():
            raise InputError(f"{self._source} is not a file")
        if self._out.exists() and (not self._out.is_file() or self._out.samefile(self._source)):
            raise InputError(f"--out must name a file other than the input, not {self._out}")
        if self._source.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{self._source} is over {MAX_FILE_BYTES // 2**20} MiB; split it into several")
        with self._source.open("rb") as file:
            fresh = Receipt(_FORMAT_VERSION, hashlib.file_digest(file, "sha256").hexdigest(), uuid4().hex)
        if not self.receipt_path.exists():
            return fresh
        try:
            receipt = msgspec.json.decode(self.receipt_path.read_bytes(), type=Receipt)
        except ValueError:
            receipt = None
        if receipt is None or receipt.version > _FORMAT_VERSION:
            raise InputError(
                f"{self.receipt_path} is not a receipt that this release reads; delete it to submit anew"
            )
        if receipt.sha256 == fresh.sha256:
            return receipt
        if receipt.batch_id is None:
            return fresh
        raise InputError(
            f"{self._out} belongs to {receipt.batch_id}, which had other input; "
            f"choose another --out, or delete {self.receipt_path} to submit anew"
        )

    def _save_receipt(self) -> None:
        with _replacing(self.receipt_path) as draft:
            draft.write_bytes(msgspec.json.encode(self._receipt))

    def _endpoint(self) -> str:
        """That of the first request. If that line is bad, the server says how."""
        codec = jsonl.codec_of(self._source)
        with closing(jsonl.raw_lines(self._source, codec)) as lines:
            first = next((raw for _, _, raw in lines if raw), b"")
        try:
            url = jsonl.parse(first, codec).get("url")
        except Refusal:
            url = None
        return str(url) if str(url) in APIS else next(iter(APIS))

    def _upload(self) -> dict[str, Any]:
        with self._source.open("rb") as file:
            files = {"file": (self._source.name.encode(errors="replace").decode(), file)}
            return self._document(self._http.post("/v1/files", data={"purpose": "batch"}, files=files))

    def _ask(self, method: str, path: str, **options: Any) -> dict[str, Any]:
        return self._patiently(lambda: self._document(self._http.request(method, path, **options)))

    def _patiently(self, call: Callable[[], T]) -> T:
        pause_s = 0.0
        while True:
            try:
                return call()
            except (httpx.TransportError, httpx.HTTPStatusError) as error:
                cause = f"no answer from {self._http.base_url}: {str(error) or type(error).__name__}"
                if not self._reached:
                    raise InputError(f"{cause}; is `thinkwatt batches` running there?") from None
                if not pause_s:
                    self._say(f"{cause}; trying again")
            time.sleep(pause_s := min(2.0 * pause_s + 0.25, _LONGEST_PAUSE_S))

    def _document(self, response: httpx.Response) -> dict[str, Any]:
        if "id" not in (document := _object_of(self._checked(response))):
            raise InputError(f"{self._http.base_url} does not serve OpenAI's Batch API; check --url")
        self._reached = True
        return document

    def _checked(self, response: httpx.Response) -> httpx.Response:
        if response.is_success:
            return response
        status = response.status_code
        if status in _PASSING:
            raise httpx.HTTPStatusError(f"HTTP {status}", request=response.request, response=response)
        if not isinstance(error := _object_of(response).get("error"), dict):
            raise InputError(
                f"{self._http.base_url} answers HTTP {status}, and not as a Batch API; check --url"
            )
        hint = ""
        if status == 401:
            hint = "; put it in THINKWATT_BATCHES_API_KEY"
        elif status == 404 and self._receipt.file_id:
            hint = f"; check --url and the key, or delete {self.receipt_path} to submit anew"
        raise InputError(f"{error.get('message')}{hint}")


def _object_of(response: httpx.Response) -> dict[str, Any]:
    try:
        return msgspec.json.decode(response.read(), type=dict[str, Any])
    except ValueError:
        return {}


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    draft = path.with_name(f"{path.name}.part")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
