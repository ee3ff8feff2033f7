"""A PostgreSQL server of our own, on loopback in a temporary folder."""

import itertools
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psycopg

PASSWORD = "open-sesame"
_USER = "nobody" if os.geteuid() == 0 else None  # the server does not run as root


def programs():
    """The folder of initdb and postgres, or None."""
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
    )
    return found and Path(found).resolve().parent


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Postgres:
    def __init__(self, folder):
        self.folder, self.port = folder / "cluster", free_port()
        self._numbers = itertools.count()
        (folder / "password").write_text(PASSWORD)
        if _USER:
            shutil.chown(folder, _USER)
        options = ["-U", "privann", "-A", "scram-sha-256", f"--pwfile={folder / 'password'}"]
        command = [
            programs() / "initdb",
            "--no-sync",
            "-E",
            "UTF8",
            "--no-locale",
            *options,
            self.folder,
        ]
        subprocess.run(command, user=_USER, cwd=folder, check=True, capture_output=True)

    def address(self, name):
        return f"postgresql://privann:{PASSWORD}@127.0.0.1:{self.port}/{name}"

    def new_database(self):
        name = f"store{next(self._numbers)}"
        sql(self.address("postgres"), f"CREATE DATABASE {name}")
        return self.address(name)

    def start(self):
        command = [programs() / "postgres", "-D", self.folder, "-h", "127.0.0.1", "-k", ""]
        self._server = None
        for _ in range(1200):
            if self._server is None or self._server.poll() is not None:  # killed ones may linger
                self._server = subprocess.Popen(
                    [*command, "-p", str(self.port)],
                    user=_USER,
                    cwd=self.folder,
                    stderr=subprocess.DEVNULL,
                )
            with suppress(psycopg.OperationalError):
                return sql(self.address("postgres"), "SELECT 1")
            time.sleep(0.05)
        raise TimeoutError("PostgreSQL does not start")

    def kill(self):
        """SIGKILL for the server and each of its children."""
        self._server.send_signal(signal.SIGSTOP)
        children = subprocess.run(
            ["pgrep", "-P", str(self._server.pid)], capture_output=True, check=False
        )
        for child in children.stdout.split():
            with suppress(ProcessLookupError):
                os.kill(int(child), signal.SIGKILL)
        self._server.kill()
        self._server.wait()

    def stop(self):
        self._server.send_signal(signal.SIGQUIT)
        self._server.wait()


@contextmanager
def running():
    with tempfile.TemporaryDirectory(prefix="privann-postgres-") as folder:
        server = Postgres(Path(folder))
        server.start()
        try:
            yield server
        finally:
            server.stop()


def sql(address, statement):
    with psycopg.connect(address, autocommit=True) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None
