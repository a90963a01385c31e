import sqlite3
from contextlib import closing

import pytest

from thinkwatt.batches.files import Files
from thinkwatt.batches.records import Batch, File, Line, Result
from thinkwatt.batches.store import FILE_NAME, Store
from thinkwatt.errors import StateError


def test_files_and_batches_go_when_their_time_is_up_but_not_an_input_in_use(tmp_path):
    with closing(Store(tmp_path)) as store:
        files = Files(tmp_path, store)
        for name in ("file-a", "file-b", "file-orphan"):
            files.path(name).write_text("a prompt")
        for name in ("file-a", "file-b"):
            store.add_file(File(name, "", "in", "batch", 8, 0, 100))
        store.add_batch(batch := Batch("batch_a", "", "file-a", "/v1/completions", "1h", 0, 3600, keep_s=100))
        store.add_lines(batch.serial, [Line(1, "a", 0, 8, "m", 1.0, {})])
        store.finish_line(batch.serial, 1, Result(200, b'{"text": "a private answer"}'), "", None)
        batch.status, batch.times = "completed", {"completed": 50}
        store.save_batch(batch, [File("file-out", "", "out", "batch_output", 2, 50, 150, batch.serial)])

        def left(now):
            files.sweep(now, in_use={"file-b"})
            listed = [file.id for file in store.files("", None, None, 9, rising=True)]
            return listed, sorted(path.name for path in (tmp_path / "uploads").iterdir())

        assert left(99) == (["file-a", "file-b", "file-out"], ["file-a", "file-b"])
        assert left(149) == (["file-out"], ["file-b"])
        assert store.results(batch.serial, False, 0)
        assert left(150) == ([], ["file-b"])
        assert store.batch("", "batch_a") is None
    assert b"a private answer" not in (tmp_path / FILE_NAME).read_bytes()


@pytest.mark.parametrize(
    ("change", "words"),
    [("PRAGMA user_version = 2", "format 2"), ("PRAGMA application_id = 1", "not the state")],
)
def test_a_state_of_a_later_release_or_another_program_is_left_alone(tmp_path, change, words):
    Store(tmp_path).close()
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as db:
        db.execute(change)
    before = (tmp_path / FILE_NAME).read_bytes()
    with pytest.raises(StateError, match=words):
        Store(tmp_path)
    assert (tmp_path / FILE_NAME).read_bytes() == before
