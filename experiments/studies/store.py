"""A study's output folder, and the SQLite database in it from which a stopped study resumes.

The table `outcomes` holds each finished job's outcome as JSON, under the job's key. The table `written` holds the
SHA-256 digest of every output file that the study has written, so that it overwrites no other file.
"""

import hashlib
import json
import math
import sqlite3
from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from experiments.errors import MachineFailure, is_full_disk
from experiments.storage import VERSIONS, write_text
from experiments.studies.jobs import Key, Outcome, Row, Status
from simulate.statistics.estimates import restored

_DATABASE = "finished.sqlite"
_OUTPUTS = ("results.csv", "manifest.json", "report.html")
_APPLICATION_ID = 0x416F494C  # "AoIL"


class Store:
    """Locks the folder until closed. Each `add` is a transaction, so a killed study loses only unfinished jobs."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._path = folder / _DATABASE
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"{folder} is a file, where a folder is needed")
        if not self._path.exists():
            self._check_outputs(())
        with self._translating_errors():
            folder.mkdir(parents=True, exist_ok=True)
            self._db = sqlite3.connect(self._path, timeout=1)
            try:
                self._open()
            except BaseException:
                self._db.close()
                raise

    def outcomes(self, wanted: Container[str]) -> dict[str, Outcome]:
        """The stored outcomes whose keys are among those wanted."""
        with self._translating_errors():
            rows = self._db.execute("SELECT key, outcome FROM outcomes")
            return {key: _decode(text) for key, text in rows if key in wanted}

    def add(self, outcomes: Mapping[str, Outcome]) -> None:
        with self._translating_errors(), self._db:
            self._insert(outcomes)

    def write(self, name: str, text: str) -> None:
        """Write an output file. Its digest is recorded first, so that a kill in between leaves no unknown file."""
        digest = hashlib.sha256(text.encode()).hexdigest()
        with self._translating_errors():
            with self._db:
                self._db.execute("INSERT OR IGNORE INTO written VALUES (?)", [digest])
            write_text(self._folder / name, text)

    def close(self) -> None:
        self._db.close()

    def _open(self) -> None:
        """Check the database, create its tables, and migrate it from version 1."""
        db = self._db
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        application, version, tables = db.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if tables and application != _APPLICATION_ID:
            raise ValueError(f"{self._path} is not a study's database; move it away, or choose another folder")
        if version > VERSIONS["study"]:
            raise ValueError(f"{self._path} has study format version {version}; upgrade aoilab to read it")
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = NORMAL")
        with db:  # one transaction, so that a file is never half of one version and half of another
            db.execute("BEGIN")
            db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            db.execute(f"PRAGMA user_version = {VERSIONS['study']}")
            db.execute("CREATE TABLE IF NOT EXISTS outcomes (key TEXT PRIMARY KEY, outcome TEXT NOT NULL)")
            db.execute("CREATE TABLE IF NOT EXISTS written (digest TEXT PRIMARY KEY)")
            self._check_outputs({digest for (digest,) in db.execute("SELECT digest FROM written")})
            if version == 1:
                rows = db.execute("SELECT key, outcome FROM outcomes")
                self._insert({key: _decode_version_1(text) for key, text in rows})

    def _insert(self, outcomes: Mapping[str, Outcome]) -> None:
        rows = [(key, _encode(outcome)) for key, outcome in outcomes.items()]
        self._db.executemany("INSERT OR REPLACE INTO outcomes VALUES (?, ?)", rows)

    def _check_outputs(self, written: Container[str]) -> None:
        """Refuse a folder with an output file whose digest is not among those written."""
        for path in (self._folder / name for name in _OUTPUTS):
            if path.exists() and (path.is_dir() or hashlib.sha256(path.read_bytes()).hexdigest() not in written):
                raise ValueError(
                    f"{path} was not written by this study, or was edited; move it away, or choose another folder"
                )

    @contextmanager
    def _translating_errors(self) -> Iterator[None]:
        """Turns the errors of SQLite and of a full disk into messages that say what to do."""
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF  # the primary result code, without the extended bits
            if is_full_disk(error) or code == sqlite3.SQLITE_IOERR:
                raise MachineFailure(
                    f"cannot write into {self._folder}: the disk is full or failing ({error})"
                ) from None
            if isinstance(error, OSError):
                raise
            if code == sqlite3.SQLITE_BUSY:
                raise ValueError(f"another study is running in {self._folder}") from None
            raise ValueError(f"cannot use {self._path} ({error}); move it away, or choose another folder") from None


def _encode(outcome: Outcome) -> str:
    rows = [row.key._asdict() | {name: getattr(row, name) for name in Row._fields[1:]} for row in outcome.rows]
    return json.dumps({"status": outcome.status, "rows": rows, "notes": outcome.notes})


def _decode(text: str) -> Outcome:
    stored = json.loads(text)
    return Outcome(Status(stored["status"]), list(map(_decode_row, stored["rows"])), stored["notes"])


def _decode_version_1(text: str) -> Outcome:
    """Version 1 has parallel lists, and an outcome without rows has its status as the prefix of its note."""
    stored = json.loads(text)
    if not stored["keys"]:
        first, *others = stored["notes"] or [f"{Status.FAILED}: no result"]
        status, _, reason = first.partition(": ")
        return Outcome(Status(status), [], [reason, *others])
    noises = stored["noise"] or [[]] * len(stored["keys"])
    rows = []
    for (*names, at), (value, low, high), noise in zip(stored["keys"], stored["numbers"], noises, strict=True):
        key = Key(*names)._replace(at=None if math.isnan(at) else at)
        rows.append(Row.from_numbers(key, restored(value, low, high, noise, key.is_probability)))
    return Outcome(Status.DONE, rows, stored["notes"])


def _decode_row(columns: dict[str, Any]) -> Row:
    key = Key(*(columns.pop(name) for name in Key._fields))
    return Row(key, **columns)
