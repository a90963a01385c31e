"""The routes of OpenAI's Files and Batches API, with probes and metrics."""

import logging
import re
import time
from collections.abc import Collection
from hashlib import sha256

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from thinkwatt.batches import limits, metrics, requests, tasks, views
from thinkwatt.batches.problems import error_object, invalid, quoted, status_of
from thinkwatt.batches.progress import progress
from thinkwatt.batches.records import Batch, File, new_id
from thinkwatt.batches.runner import Runner
from thinkwatt.errors import Refusal, Unavailable

_PROBES = ("/healthz", "/readyz")
_LOCAL = re.compile(r"localhost|[\d.]+|\[.*")
_CONTENT_HEADERS = {"content-type": "application/octet-stream", "x-content-type-options": "nosniff"}
# A request that says it is a retry is matched with this many of its owner's latest batches.
_RETRIES_LOOK_BACK, _RETRY_WITHIN_S = 100, 1800

logger = logging.getLogger(__name__)


def create_app(runner: Runner) -> web.Application:
    api = _Api(runner)
    app = web.Application(middlewares=[api.guard], client_max_size=limits.MAX_BODY_BYTES)
    app.add_routes(
        [
            web.post("/v1/files", api.create_file),
            web.get("/v1/files", api.list_files),
            web.get("/v1/files/{id}", api.get_file),
            web.delete("/v1/files/{id}", api.delete_file),
            web.get("/v1/files/{id}/content", api.file_content, allow_head=False),
            web.post("/v1/batches", api.create_batch),
            web.get("/v1/batches", api.list_batches),
            web.get("/v1/batches/{id}", api.get_batch),
            web.post("/v1/batches/{id}/cancel", api.cancel_batch),
            web.get("/v1/models", api.list_models),
            web.get("/metrics", api.metrics),
            web.get("/healthz", api.healthz),
            web.get("/readyz", api.readyz),
        ]
    )
    return app


class _Api:
    """Whatever a key makes is owned by the key's digest. To other keys it does not exist."""

    def __init__(self, runner: Runner) -> None:
        self._runner, self._context = runner, runner.context
        self._store, self._files = runner.context.store, runner.context.files
        self._owners: Collection[str] = {_digest(key) for key in runner.context.settings.keys}
        self._uploads = 0

    @web.middleware
    async def guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            if request.method != "GET" and request.headers.get("sec-fetch-site") in (
                "cross-site",
                "same-site",
            ):
                # Without this, any web page could write to a keyless server on its visitor's loopback.
                raise Refusal("forbidden", "a page from another origin may not write to this server")
            if request.path not in _PROBES:
                self._check_host(request)
                self._owner(request)
            return await handler(request)
        except Exception as error:
            if request.writer.output_size:
                raise
            refusal = _refusal(error, request)
            return _json(error_object(refusal), status_of(refusal))

    async def create_file(self, request: web.Request) -> web.Response:
        if self._uploads >= limits.MAX_UPLOADS:
            raise Refusal("rate_limit_exceeded", f"{limits.MAX_UPLOADS} uploads are under way; try again")
        file_id, kept, keep_s = new_id("file-"), False, self._context.settings.keep_s
        self._uploads += 1
        try:
            file = await requests.upload(request, self._files, file_id, self._owner(request), keep_s)
            self._store.add_file(file)
            kept = True
        finally:
            self._uploads -= 1
            self._files.arrived(file_id, kept)
        return _json(views.file_object(file))

    async def list_files(self, request: web.Request) -> web.Response:
        owner, query, limit = self._owner(request), request.query, requests.limit_of(request, 10_000, 10_000)
        if (order := query.get("order") or "desc") not in ("asc", "desc"):
            raise invalid("order", f"order must be asc or desc, not {quoted(order)}")
        after = None
        if query.get("after") and (after := self._store.file_serial(owner, query["after"])) is None:
            raise _not_found("file", query["after"], "after")
        files = self._store.files(owner, query.get("purpose") or None, after, limit + 1, order == "asc")
        return _json(views.page([views.file_object(file) for file in files], limit))

    async def get_file(self, request: web.Request) -> web.Response:
        return _json(views.file_object(self._file(request, request.match_info["id"])))

    async def delete_file(self, request: web.Request) -> web.Response:
        file = self._file(request, request.match_info["id"])
        self._files.delete(file, self._runner.inputs_in_use())
        return _json({"id": file.id, "object": "file", "deleted": True})

    async def file_content(self, request: web.Request) -> web.StreamResponse:
        file = self._file(request, request.match_info["id"])
        if file.batch is None:
            return web.FileResponse(self._files.path(file.id), headers=_CONTENT_HEADERS)
        response = web.StreamResponse(headers=_CONTENT_HEADERS)
        response.content_length = file.bytes
        # If the file is deleted meanwhile, the caller sees that its content was cut short.
        response.force_close()
        batch = self._store.batch_numbered(file.batch)
        await response.prepare(request)
        async for chunk in self._files.output(batch, file.of_errors):
            await response.write(chunk)
        return response

    async def create_batch(self, request: web.Request) -> web.Response:
        asked, settings, now = await requests.new_batch(request), self._context.settings, int(time.time())
        if self._file(request, asked.input_file_id, "input_file_id").purpose != "batch":
            raise invalid("input_file_id", "the input file must have been uploaded with the purpose 'batch'")
        tasks.check_metadata(asked.metadata or {})
        expiry, key = asked.output_expires_after, request.headers.get("idempotency-key")
        batch = Batch(
            id=new_id("batch_"),
            owner=self._owner(request),
            input_file_id=asked.input_file_id,
            endpoint=asked.endpoint,
            completion_window=asked.completion_window,
            created_at=now,
            expires_at=now + asked.window_s(),
            keep_s=min(expiry.seconds, settings.keep_s) if expiry else settings.keep_s,
            metadata=asked.metadata,
            idempotency_key=key and _digest(key),
        )
        if earlier := self._made_before(batch, request.headers.get("x-stainless-retry-count", "0") != "0"):
            return _json(self._view(earlier))
        self._runner.submit(batch)
        return _json(self._view(batch))

    async def list_batches(self, request: web.Request) -> web.Response:
        limit, after = requests.limit_of(request, 20, 100), request.query.get("after")
        before = self._batch(request, after, "after").serial if after else None
        batches = self._store.batches(self._owner(request), before, limit + 1)
        return _json(views.page([self._view(batch) for batch in batches], limit))

    async def get_batch(self, request: web.Request) -> web.Response:
        return _json(self._view(self._batch(request, request.match_info["id"])))

    async def cancel_batch(self, request: web.Request) -> web.Response:
        batch = self._batch(request, request.match_info["id"])
        if batch.status in ("validating", "in_progress"):
            self._runner.jobs[batch.id].cancel()
        elif batch.status not in ("cancelling", "cancelled"):
            raise invalid(
                None, f"a batch that is {batch.status} cannot be cancelled", "batch_not_cancellable"
            )
        return _json(self._view(batch))

    async def list_models(self, request: web.Request) -> web.Response:
        names = dict.fromkeys([*self._context.site.catalog.models, *self._context.settings.aliases])
        models = [{"id": name, "object": "model", "created": 0, "owned_by": "thinkwatt"} for name in names]
        return _json({"object": "list", "data": models})

    async def metrics(self, request: web.Request) -> web.Response:
        headers = {"content-type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body=metrics.render(self._runner), headers=headers)

    async def healthz(self, request: web.Request) -> web.Response:
        return _json({"status": "ok"})

    async def readyz(self, request: web.Request) -> web.Response:
        """Ready while it can take a batch, for which it does not need the dispatcher."""
        try:
            self._store.require_writable()
            self._files.require_room(0)
        except Unavailable as error:
            raise Refusal("unavailable", str(error)) from None
        return _json({"status": "ok"})

    def _check_host(self, request: web.Request) -> None:
        """A web page whose own name is made to point at loopback could otherwise read every prompt."""
        settings = self._context.settings
        name = request.headers.get("host", "localhost").lower().rsplit(":", 1)[0]
        if not (self._owners or settings.allow_no_keys or name == settings.host or _LOCAL.fullmatch(name)):
            detail = f"without keys or --allow-no-keys, call this server as localhost, not as {quoted(name)}"
            raise Refusal("forbidden", detail)

    def _owner(self, request: web.Request) -> str:
        if not self._owners:
            return ""
        scheme, _, key = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer" or (owner := _digest(key.strip())) not in self._owners:
            raise Refusal("invalid_api_key", "send a key of this server as `Authorization: Bearer KEY`")
        return owner

    def _file(self, request: web.Request, file_id: str, param: str = "id") -> File:
        if (file := self._store.file(self._owner(request), file_id)) is None:
            raise _not_found("file", file_id, param)
        return file

    def _batch(self, request: web.Request, batch_id: str, param: str = "id") -> Batch:
        if (batch := self._store.batch(self._owner(request), batch_id)) is None:
            raise _not_found("batch", batch_id, param)
        return batch

    def _made_before(self, batch: Batch, retried: bool) -> Batch | None:
        """OpenAI's SDKs repeat a request whose answer was lost, with no key, but marked as a retry."""
        if not (retried or batch.idempotency_key):
            return None
        asked = ("input_file_id", "endpoint", "completion_window", "metadata", "idempotency_key")
        for earlier in self._store.batches(batch.owner, None, _RETRIES_LOOK_BACK):
            timely = batch.idempotency_key or batch.created_at - earlier.created_at <= _RETRY_WITHIN_S
            if timely and all(getattr(earlier, name) == getattr(batch, name) for name in asked):
                return earlier
        return None

    def _view(self, batch: Batch) -> dict[str, object]:
        if (job := self._runner.jobs.get(batch.id)) is None:
            return views.batch_object(batch)
        return views.batch_object(job.batch, progress(self._context, job))


def _json(document: object, status: int = 200) -> web.Response:
    return web.Response(body=msgspec.json.encode(document), status=status, content_type="application/json")


def _digest(key: str) -> str:
    return sha256(key.encode(errors="surrogateescape")).hexdigest()


def _not_found(kind: str, asked_id: str, param: str) -> Refusal:
    return Refusal("not_found", f"there is no {kind} {quoted(asked_id)}", param=param)


def _refusal(error: Exception, request: web.Request) -> Refusal:
    match error:
        case Refusal():
            return error
        case Unavailable():
            return Refusal("insufficient_storage", str(error))
        case TimeoutError() | ConnectionError():
            return Refusal("request_timeout", "the body stopped arriving")
        case web.HTTPRequestEntityTooLarge():
            return Refusal("too_large", f"this route takes at most {limits.MAX_BODY_BYTES:,} bytes")
        case web.HTTPMethodNotAllowed():
            return Refusal("method_not_allowed", f"this route does not take {request.method}")
        case web.HTTPNotFound():
            return Refusal("not_found", "there is no such route; this server has /v1/files and /v1/batches")
        case web.RequestPayloadError():
            return invalid(None, "the body cannot be read as its headers describe it")
    logger.error("a request failed", exc_info=error)
    return Refusal("internal_error", "the request failed; see the server's log")
