"""Finished chunks, kept in SQLite beside the result until the result is written."""

from __future__ import annotations

import json
import sqlite3
import sys
import tempfile
from collections.abc import Container, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from relayopt.io.text import check_format
from relayopt.study.defining.rows import Chunk
from relayopt.support.errors import RelayoptError, warn

FORMAT_VERSION = 3
"""Version 1 holds one study, and one chunk for each start. Before 3, all rows are narrow."""
_CHUNKS = "CREATE TABLE chunks (start, stop, rows, failures, study)"
_LOCKS = "SQLite's locks may fail on NFS or Lustre; put --out on a local disk"


def path_for(out: Path) -> Path:
    return out.with_name(out.name + ".checkpoint")


def _has_locks(folder: Path) -> bool:
    """SQLite reports a missing lock service as a busy file, so the folder itself is asked."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as probe:
            try:
                fcntl.lockf(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                return False
    return True


class Checkpoint:
    """Each chunk is one transaction. The open file is also the lock against a second sweep."""

    def __init__(self, out: Path, overwrite: bool) -> None:
        self.path = path_for(out)
        with self._guarded():
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.locks = _has_locks(self.path.parent)
            if not self.locks:
                warn(
                    f"{self.path.parent} is on a file system without locks, as NFS and Lustre can "
                    "be. The sweep goes on, but nothing stops a second one on the same file"
                )
            try:
                self._connect()
            except sqlite3.DatabaseError as error:
                if not (overwrite and _is_damage(error)):
                    raise
                self.path.unlink()
                self._connect()

    def _connect(self) -> None:
        name = self.path if self.locks else f"{self.path.absolute().as_uri()}?nolock=1"
        self.db = sqlite3.connect(name, timeout=1, isolation_level=None, uri=not self.locks)
        try:
            self.db.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT;")
            (version,) = self.db.execute("PRAGMA user_version").fetchone()
            check_format(self.path, version or FORMAT_VERSION, FORMAT_VERSION)
            self.version = version or FORMAT_VERSION
            if not version:
                self.db.executescript(f"""
                    BEGIN;
                    PRAGMA user_version = {FORMAT_VERSION};
                    CREATE TABLE study (identity TEXT);
                    {_CHUNKS};
                    COMMIT;
                """)
        except BaseException:
            self.db.close()
            raise

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            code = getattr(error, "sqlite_errorname", "") or str(error)
            if "BUSY" in code or "is locked" in code:
                raise RelayoptError(
                    f"another sweep is using {self.path}. If none is: {_LOCKS}"
                ) from None
            advice = "Finished work is kept: once there is room and access, run the same command"
            if _is_damage(error):
                advice = "Delete it, or pass --overwrite, to compute its samples again"
            elif "lock" in code.lower() or "disk I/O error" in str(error):
                advice += f". If there is: {_LOCKS}"
            raise RelayoptError(f"cannot use {self.path}: {error}. {advice}") from None

    def studies(self) -> dict[int, dict[str, Any]]:
        """The identity under which each batch of chunks was computed, the oldest first."""
        with self._guarded():
            if self.version == 1:
                found = self.db.execute("SELECT 0, identity FROM study, chunks LIMIT 1")
            else:
                found = self.db.execute(
                    "SELECT rowid, identity FROM study WHERE rowid IN (SELECT study FROM chunks) "
                    "ORDER BY rowid"
                )
            return {number: json.loads(identity) for number, identity in found}

    def begin(self, identity: dict[str, Any], kept: Container[int]) -> None:
        """Take today's format, drop the chunks of other studies than those, and add this one."""
        dropped = [[number] for number in self.studies() if number not in kept]
        with self._guarded():
            self.db.execute("BEGIN")
            if self.version == 1:
                self.db.execute("ALTER TABLE chunks RENAME TO earlier")
                self.db.execute(_CHUNKS)
                self.db.execute("INSERT INTO chunks SELECT *, 0 FROM earlier")
                self.db.execute("DROP TABLE earlier")
                self.db.execute("UPDATE study SET rowid = 0")
            self.db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            self.db.executemany("DELETE FROM chunks WHERE study = ?", dropped)
            added = self.db.execute("INSERT INTO study VALUES (?)", [json.dumps(identity)])
            self.db.execute("COMMIT")
        self.version, self.study = FORMAT_VERSION, added.lastrowid

    def add(self, chunk: Chunk) -> None:
        stop, rows = chunk.start + len(chunk.rows), chunk.rows.astype("<f8").tobytes()
        with self._guarded():
            record = [chunk.start, stop, rows, json.dumps(chunk.failures), self.study]
            self.db.execute("INSERT INTO chunks VALUES (?, ?, ?, ?, ?)", record)

    def chunks(self, study: int, runs: int) -> Iterator[Chunk]:
        chosen = "0" if self.version == 1 else "study"
        with self._guarded():
            for start, stop, rows, failures in self.db.execute(
                f"SELECT start, stop, rows, failures FROM chunks WHERE {chosen} = ? ORDER BY rowid",
                [study],
            ):
                array = np.frombuffer(rows, "<f8").reshape(stop - start, runs, -1)
                yield Chunk(start, array, json.loads(failures))

    def close(self, saved: bool) -> None:
        """Delete the file if its work is saved, or if it holds none."""
        try:
            saved = saved or not self.db.execute("SELECT 1 FROM chunks LIMIT 1").fetchone()
        except sqlite3.Error:
            saved = False
        self.db.close()
        if saved:
            with suppress(OSError):
                self.path.unlink()


def _is_damage(error: Exception) -> bool:
    return getattr(error, "sqlite_errorname", "") in ("SQLITE_NOTADB", "SQLITE_CORRUPT")
