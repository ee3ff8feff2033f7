"""Reports in PostgreSQL, shared by any number of services. docs/formats.md specifies the tables.

Every writer first locks the one row of ``store``, so commits land in the order of their sequence
numbers. Each leaves the keys that it touched in ``changes`` for a minute, with a random tag and the
tag before it. A replica follows that chain. If a link is missing, because the replica was away or
a backup was restored, it reads all reports again.

The driver's messages can quote a password or a row, so none is passed on.
"""

import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from privann.schemes.scheme import Scheme, mechanism_of
from privann.schemes.scheme_file import parse_scheme
from privann.service.errors import DiskFullError, StoreError
from privann.service.stores import Keys
from privann.sets.ids import Ids
from privann.storage.contents import Reports
from privann.support.errors import BadValueError, MissingPackageError
from privann.support.threads import spans

try:
    import psycopg
    from psycopg.conninfo import conninfo_to_dict
except ImportError:
    raise MissingPackageError(
        'PostgreSQL needs psycopg; in a clone of privann, run `pip install ".[postgres]"`'
    ) from None

FORMAT_VERSION = 1
KEEP_CHANGES_SECONDS = 60

_PRUNE_SECONDS = 5
_BATCH_BYTES = 1 << 22
_FIRST_START_LOCK = int.from_bytes(b"privann")

# The address may override these. A dead peer is noticed within seconds.
_CONNECTION = {
    "application_name": "privann",
    "target_session_attrs": "primary",  # a standby may not have an erasure yet
    "connect_timeout": 3,
    "tcp_user_timeout": 5000,
    "keepalives_idle": 2,
    "keepalives_interval": 1,
    "keepalives_count": 3,
}
# The timeouts keep a frozen replica from holding up the others.
_SESSION = """
    SET lock_timeout = '8s';
    SET idle_in_transaction_session_timeout = '5s';
    SET default_transaction_isolation = 'read committed';
    SET jit = off;
    SELECT set_config('synchronous_commit', 'on', false)
    WHERE current_setting('synchronous_commit') = 'off'
"""
# Vacuuming at the first dead row keeps an erased report for as short a time as PostgreSQL allows.
# Statistics are off, since they would keep a sample of the rows.
_VACUUMED = "autovacuum_vacuum_threshold = 0, autovacuum_vacuum_scale_factor = 0"
_TABLES = f"""
    CREATE TABLE privann.store (
        version integer NOT NULL, scheme text NOT NULL,
        users bigint NOT NULL, sequence bigint NOT NULL, tag bigint NOT NULL
    ) WITH ({_VACUUMED});
    CREATE TABLE privann.reports (
        key bigint PRIMARY KEY, id bytea, sketch bytea NOT NULL, private boolean NOT NULL
    ) WITH ({_VACUUMED}, vacuum_index_cleanup = on);
    CREATE TABLE privann.changes (
        sequence bigint PRIMARY KEY, previous bigint NOT NULL, tag bigint NOT NULL,
        keys bytea NOT NULL, expires timestamptz NOT NULL
    ) WITH ({_VACUUMED});
    ALTER TABLE privann.reports ALTER key SET STATISTICS 0, ALTER id SET STATISTICS 0,
        ALTER sketch SET STATISTICS 0;
    ALTER TABLE privann.changes ALTER keys SET STATISTICS 0, ALTER expires SET STATISTICS 0;
    CREATE FUNCTION privann.rewrite() RETURNS void LANGUAGE plpgsql AS $$ BEGIN
        PERFORM FROM privann.store FOR UPDATE;
        CREATE TEMPORARY TABLE kept ON COMMIT DROP AS SELECT * FROM privann.reports;
        CREATE TEMPORARY TABLE recent ON COMMIT DROP AS
            SELECT * FROM privann.changes WHERE expires > now();
        TRUNCATE privann.reports, privann.changes;
        INSERT INTO privann.reports SELECT * FROM pg_temp.kept ORDER BY key;
        INSERT INTO privann.changes SELECT * FROM pg_temp.recent;
    END $$
"""
_BY_COLUMN = """
    SELECT string_agg(int8send(key), ''), array_agg(id), string_agg(sketch, ''),
        string_agg(boolsend(private), '')
    FROM ({}) AS found
"""
_FIND = _BY_COLUMN.format("SELECT * FROM privann.reports WHERE key = ANY(%b::bigint[])")
_SCAN = _BY_COLUMN.format("SELECT * FROM privann.reports WHERE key >= %s ORDER BY key LIMIT %s")
_INSERT = """
    INSERT INTO privann.reports
    SELECT * FROM unnest(%b::bigint[], %b::bytea[], %b::bytea[], %b::boolean[])
"""
_RECORD = """
    WITH counted AS (
        UPDATE privann.store SET users = %(users)s, sequence = %(sequence)s, tag = %(tag)s
    )
    INSERT INTO privann.changes VALUES (
        %(sequence)s, %(previous)s, %(tag)s, %(keys)b, now() + make_interval(secs => %(seconds)s)
    )
"""
_CHANGES = """
    SELECT store.users, store.sequence, store.tag, previous, changes.tag, keys
    FROM privann.store LEFT JOIN privann.changes ON changes.sequence > %s ORDER BY changes.sequence
"""


class PostgresStore:
    """A ``ReportStore`` on one connection, which is made again whenever it is lost."""

    shared = True

    def __init__(self, address: str, scheme: Scheme) -> None:
        try:
            self._options: dict[str, Any] = _CONNECTION | conninfo_to_dict(address)
        except (psycopg.Error, TypeError, ValueError):
            raise BadValueError(
                "the database's address is not valid; write it as "
                "postgresql://USER:PASSWORD@HOST:PORT/NAME, with special characters URL-encoded"
            ) from None
        self._scheme = scheme
        self._batch = max(_BATCH_BYTES // (scheme.sketch_bytes + 64), 1)
        self._connection: psycopg.Connection[Any] | None = None
        self._users = 0
        self._seen: tuple[int, int] | None = None  # the sequence number and tag of a commit
        self._written: list[Keys] = []  # in the open transaction
        self._prune_at = 0.0
        with self._explained():
            self._connect(create=True)

    def __len__(self) -> int:
        return self._users

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self._explained(), self._connected().transaction():
            locked = self._rows("SELECT users, sequence, tag FROM privann.store FOR UPDATE")
            if len(locked) != 1:
                raise _damaged("privann.store does not have one row")
            (self._users, sequence, tag), self._written = locked[0], []
            yield
            if self._written:
                record = {
                    "users": self._users,
                    "sequence": sequence + 1,
                    "previous": tag,
                    "tag": secrets.randbits(63),
                    "keys": np.unique(np.concatenate(self._written)).astype(">i8").tobytes(),
                    "seconds": KEEP_CHANGES_SECONDS,
                }
                self._rows(_RECORD, record)

    def find(self, keys: Keys) -> Reports:
        keys = np.unique(keys)
        batches = spans(len(keys), self._batch) or [slice(0)]
        return Reports.concatenate([self._reports(_FIND, keys[some].tolist()) for some in batches])

    def write(self, old: Reports, new: Reports) -> None:
        for some in spans(len(old), self._batch):
            keys = old.ids.keys[some].tolist()
            self._rows("DELETE FROM privann.reports WHERE key = ANY(%b::bigint[])", [keys])
        by_key = np.argsort(new.ids.keys)
        for some in spans(len(new), self._batch):
            batch = new[by_key[some]]
            texts = [text and text.encode() for text in batch.ids.text_column()]
            sketches = [sketch.tobytes() for sketch in batch.packed]
            self._rows(_INSERT, [batch.ids.keys.tolist(), texts, sketches, batch.private.tolist()])
        self._users += len(new) - len(old)
        self._written += [old.ids.keys, new.ids.keys]

    def probe(self) -> None:
        self._rows("DELETE FROM privann.reports WHERE false")
        self._rows("UPDATE privann.store SET users = users")

    def changes(self) -> tuple[Keys, Reports] | None:
        with self._explained():
            self._connected()
            sequence, tag = self._seen or ((1 << 63) - 1, None)
            if not (rows := self._rows(_CHANGES, [sequence])):
                raise _damaged("privann.store is empty")
            self._users, *latest = rows[0][:3]
            touched = []
            for *_, previous, following, keys in rows:
                if keys is not None and previous == tag:
                    tag = following
                    touched.append(keys)
            found = None
            if tag == latest[1]:
                keys = np.unique(np.frombuffer(b"".join(touched), ">i8").astype(np.int64))
                found = keys, self.find(keys) if len(keys) else Reports.none(self._scheme)
            self._prune()
        self._seen = latest[0], latest[1]
        return found

    def scan(self) -> Iterator[Reports]:
        with self._explained(), self._connected().transaction():
            # The lock comes before the snapshot, or a rewrite could leave that without rows.
            self._connected().execute(
                "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY;"
                "SET LOCAL idle_in_transaction_session_timeout = '60s';"
                "LOCK TABLE privann.reports IN ACCESS SHARE MODE"
            )
            ((expected,),) = self._rows("SELECT users FROM privann.store")
            start, seen = -(1 << 63), 0
            while start < 1 << 63 and len(batch := self._reports(_SCAN, start, self._batch)):
                start, seen = int(batch.ids.keys.max()) + 1, seen + len(batch)
                yield batch
            if seen != expected:
                raise _damaged(f"it holds {seen:,} reports, not {expected:,}")

    def _prune(self) -> None:
        if time.monotonic() >= self._prune_at:
            self._prune_at = time.monotonic() + _PRUNE_SECONDS
            with suppress(psycopg.Error):  # searches go on while the database takes no writes
                self._rows("DELETE FROM privann.changes WHERE expires < now()")

    def _rows(self, statement: str, values: Any = None) -> list[Any]:
        assert self._connection is not None
        cursor = self._connection.execute(statement, values, binary=True)
        return cursor.fetchall() if cursor.description else []

    def _reports(self, statement: str, *values: Any) -> Reports:
        ((keys, ids, sketches, private),) = self._rows(statement, values)
        if keys is None:
            return Reports.none(self._scheme)
        if len(sketches) != len(ids) * self._scheme.sketch_bytes:
            raise _damaged("a sketch has the wrong length")
        texts = np.array([text and text.decode() for text in ids], object) if any(ids) else None
        return Reports(
            Ids(np.frombuffer(keys, ">i8").astype(np.int64), texts),
            np.frombuffer(sketches, np.uint8).reshape(len(ids), -1),
            np.frombuffer(private, bool),
        )

    def _connected(self) -> psycopg.Connection[Any]:
        if self._connection is None or self._connection.closed:
            try:
                self._connect(create=False)
            except BadValueError as refusal:  # the database has changed under a running service
                raise StoreError(str(refusal)) from None
        assert self._connection is not None
        return self._connection

    def _connect(self, create: bool) -> None:
        self._connection = connection = psycopg.connect(autocommit=True, **self._options)
        try:
            connection.execute(_SESSION)
            if create:
                with connection.transaction():
                    self._create_if_new(connection)
            self._require_ours()
        except BaseException:
            connection.close()
            raise

    def _create_if_new(self, connection: psycopg.Connection[Any]) -> None:
        self._rows("SELECT 1 FROM pg_advisory_xact_lock(%s)", [_FIRST_START_LOCK])
        if self._rows("SELECT 1 FROM pg_tables WHERE schemaname = 'privann'"):
            return
        if not self._rows("SELECT 1 FROM pg_namespace WHERE nspname = 'privann'"):
            connection.execute("CREATE SCHEMA privann")
        connection.execute(_TABLES)
        row = [FORMAT_VERSION, mechanism_of(self._scheme).to_json(), secrets.randbits(63)]
        self._rows("INSERT INTO privann.store VALUES (%s, %s, 0, 0, %s)", row)

    def _require_ours(self) -> None:
        if len(versions := self._rows("SELECT version FROM privann.store")) != 1:
            raise _damaged("privann.store does not have one row")
        if versions[0][0] != FORMAT_VERSION:
            raise BadValueError(
                f"the database's tables have version {versions[0][0]}, but this release reads only "
                f"{FORMAT_VERSION}; upgrade privann"
            )
        theirs = parse_scheme(self._rows("SELECT scheme FROM privann.store")[0][0].encode())
        if theirs != self._scheme:
            raise BadValueError(
                f"the database holds the reports of another scheme, {theirs!r}; start with that "
                f"scheme's file, or give the new scheme a database of its own"
            )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except psycopg.errors.DiskFull:
            raise DiskFullError("the database's disk is full; free some space") from None
        except (psycopg.errors.UndefinedTable, psycopg.errors.UndefinedColumn):
            raise _damaged("a table or column of the schema privann is missing") from None
        except psycopg.Error as error:
            raise StoreError(f"cannot use the database: {_cause(error)}") from None


_CAUSES = {  # by words of the driver's message, since a failed connection has no error code
    "password": "it refused the log-in; check the user and the password",
    "pg_hba.conf": "it refused the log-in; check pg_hba.conf",
    "does not exist": "the user or the database does not exist; check the names, or create them",
    "permission denied": "permission was denied; make the user the owner of the database",
    "read-only": "it is read-only; check its settings",
    "hot standby": "it is a standby; name the primary",
    "lock timeout": "another session has held a lock for too long; see pg_stat_activity",
    "too many": "it has too many connections; raise max_connections",
    "ssl": "TLS failed; check sslmode and the certificates",
}


def _cause(error: psycopg.Error) -> str:
    for words, cause in _CAUSES.items():
        if words in str(error).lower():
            return cause
    if error.sqlstate is None or error.sqlstate.startswith(("08", "57")):
        return "it cannot be reached; check that it runs, and its host and port"
    return f"{type(error).__name__} (SQLSTATE {error.sqlstate}); see the server's log"


def _damaged(cause: str) -> StoreError:
    return StoreError(f"the database is damaged: {cause}; restore it from a backup")
