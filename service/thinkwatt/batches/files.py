"""The content of files: uploads in a folder, and outputs rendered from the store's rows."""

import asyncio
import os
import shutil
from collections.abc import AsyncIterator, Collection
from pathlib import Path

from thinkwatt.batches import views
from thinkwatt.batches.limits import MAX_FILE_BYTES, RESERVED_BYTES
from thinkwatt.batches.records import Batch, File
from thinkwatt.batches.store import Store
from thinkwatt.errors import Refusal, Unavailable

TOO_LARGE = f"a file may have at most {MAX_FILE_BYTES // 2**20} MiB; split it into several batches"


class Files:
    """Uploads are named by their ids, never by what their owners call them."""

    def __init__(self, folder: Path, store: Store) -> None:
        self._folder, self._store = folder / "uploads", store
        self._folder.mkdir(exist_ok=True)
        self._arriving: set[str] = set()

    def path(self, file_id: str) -> Path:
        return self._folder / file_id

    def free_bytes(self) -> int:
        return shutil.disk_usage(self._folder).free

    def require_room(self, size: int) -> None:
        if self.free_bytes() < size + RESERVED_BYTES:
            raise Unavailable("the disk is full; delete files that are no longer needed, and try again")

    async def receive(self, file_id: str, chunks: AsyncIterator[bytes]) -> int:
        """Write an upload through to the disk, and return its size. Follow it with `arrived`."""
        self._arriving.add(file_id)
        size = 0
        try:
            with self.path(file_id).open("xb") as file:
                async for chunk in chunks:
                    if (size := size + len(chunk)) > MAX_FILE_BYTES:
                        raise Refusal("too_large", TOO_LARGE, param="file")
                    self.require_room(len(chunk))
                    file.write(chunk)
                file.flush()
                await asyncio.to_thread(self._sync, file.fileno())
        except (ConnectionError, TimeoutError):
            raise
        except OSError as error:
            raise Unavailable(f"the file cannot be written: {error.strerror}") from None
        return size

    def arrived(self, file_id: str, kept: bool) -> None:
        self._arriving.discard(file_id)
        if not kept:
            self.path(file_id).unlink(missing_ok=True)

    def delete(self, file: File, in_use: Collection[str]) -> None:
        """A batch that is still reading an upload keeps its content until it ends."""
        try:
            self._store.delete_file(file)
        except Unavailable:
            if file.batch is not None or file.id in in_use:
                raise
            # On a full disk, the content's own room is needed to note that it has gone.
            self.path(file.id).unlink(missing_ok=True)
            self._store.delete_file(file)
        if file.id not in in_use:
            self.path(file.id).unlink(missing_ok=True)

    def sweep(self, now: float, in_use: Collection[str]) -> None:
        """Remove expired files, and content that no file or batch needs."""
        for file in self._store.expired_files(now):
            self.delete(file, in_use)
        needed = self._store.upload_ids().union(in_use, self._arriving)
        for path in self._folder.iterdir():
            if path.name.startswith("file-") and path.name not in needed:
                path.unlink()
        self._store.forget(now)

    async def output(self, batch: Batch, of_errors: bool) -> AsyncIterator[bytes]:
        """The lines of a batch's output file or error file, in the order of its input."""
        after = 0
        while page := self._store.results(batch.serial, of_errors, after):
            after = page[-1][0]
            yield b"".join(views.result_line(batch, *each) for each in page)
            await asyncio.sleep(0)

    def _sync(self, descriptor: int) -> None:
        os.fsync(descriptor)
        folder = os.open(self._folder, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
