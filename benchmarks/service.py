"""`privann serve` on loopback: starting, searches, reports, erasures, and all of them at once.

The users are generated, and each request carries its own user's token. This process is the load,
and shares the machine with the service. A smaller run: --users 100000 --seconds 6.
"""

import argparse
import asyncio
import base64
import itertools
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import privann
from benchmarks.reporting import Checks, print_table
from benchmarks.timing import duration, generated, seconds
from privann.service import Service
from privann.service.tokens import Signer

BLOOM = privann.RRBloom(epsilon=2, num_bits=512, seed=1)
SHORT = privann.RRMinHash(epsilon=4, min_size=100, num_hashes=128, seed=1)
SEARCHES = 500


@dataclass
class Load:
    """One kind of request: where the next comes from, and how the earlier ones went."""

    name: str
    requests: Iterator[bytes]
    connections: int
    pause: float = 0
    waits: list[float] = field(default_factory=list)
    errors: int = 0

    def row(self, elapsed: float) -> list[object]:
        p50, p99 = map(duration, np.percentile(self.waits, [50, 99]))
        rate = f"{len(self.waits) / elapsed:,.0f}"
        return [self.name, self.connections, rate, p50, p99, duration(max(self.waits)), self.errors]


class Requests:
    def __init__(self, data: Path, users: int) -> None:
        self._signer, self._users = Signer.load(data), users

    def one(self, user: int, line: str, body: str = "") -> bytes:
        token = self._signer.issue(user, admin=False, expires_in=3600)
        head = f"Host: localhost\r\nAuthorization: Bearer {token}\r\nContent-Length: {len(body)}"
        return f"{line} HTTP/1.1\r\n{head}\r\n\r\n{body}".encode()

    def reports(self) -> Iterator[bytes]:
        sketches = itertools.cycle(generated(BLOOM, np.arange(100_000), 1).packed)
        for user, sketch in enumerate(sketches, self._users):
            text = base64.b64encode(sketch).decode()
            report = {"id": user, "scheme": BLOOM.fingerprint, "sketch": text}
            yield self.one(user, "POST /v1/reports", json.dumps(report))

    def searches(self) -> Iterator[bytes]:
        for user in itertools.cycle(range(1, self._users, 2)):
            yield self.one(user, f"GET /v1/neighbors?id={user}")

    def erasures(self) -> Iterator[bytes]:
        for user in range(0, self._users, 2):
            yield self.one(user, f"DELETE /v1/reports?id={user}")


async def exchange(
    streams: tuple[asyncio.StreamReader, asyncio.StreamWriter], request: bytes
) -> tuple[int, bytes, float]:
    """The status, the body and the seconds of one request. An HTTP library would be the limit."""
    reader, writer = streams
    began = time.perf_counter()
    writer.write(request)
    head = await reader.readuntil(b"\r\n\r\n")
    length = re.search(rb"content-length: (\d+)", head)
    body = await reader.readexactly(int(length[1])) if length else b""
    return int(head[9:12]), body, time.perf_counter() - began


async def apply(port: int, loads: list[Load], length: float) -> list[list[object]]:
    async def connection(load: Load) -> None:
        streams = await asyncio.open_connection("127.0.0.1", port)
        while time.perf_counter() < began + length:
            status, _, wait = await exchange(streams, next(load.requests))
            load.waits.append(wait)
            load.errors += status >= 300
            if load.pause:
                await asyncio.sleep(load.pause)
        streams[1].close()

    began = time.perf_counter()
    await asyncio.gather(*(connection(load) for load in loads for _ in range(load.connections)))
    return [load.row(time.perf_counter() - began) for load in loads]


async def compare_searches(port: int, requests: Requests, index: privann.Index) -> Checks:
    for _ in range(12):  # this compiles the kernels, if their cache is empty
        index.search_ids([1]).columns(e_values=True)
    streams = await asyncio.open_connection("127.0.0.1", port)
    posterior = requests.one(1, "GET /v1/neighbors?id=1&rank=posterior")
    while (await exchange(streams, posterior))[0] == 503:  # until the first fit has ended
        pass
    served, local, same = [], [], True
    for user in range(SEARCHES):
        _, body, wait = await exchange(streams, requests.one(user, f"GET /v1/neighbors?id={user}"))
        served.append(wait)
        began = time.perf_counter()
        found = index.search_ids([user])[0]
        _ = found.e_values
        local.append(time.perf_counter() - began)
        same &= [each["id"] for each in json.loads(body)] == found.ids.tolist()
    streams[1].close()
    rows = [
        [name, *map(duration, np.percentile(waits, [50, 99]))]
        for name, waits in (("GET /v1/neighbors", served), ("Index.search_ids", local))
    ]
    print_table("One search at a time, k = 10, in turns", ["Search", "p50", "p99"], rows)
    extra = np.median(served) - np.median(local)
    return {
        "the service finds the same neighbours as an Index": same,
        f"a search takes {extra * 1e3:.2f} ms more than in process, at most 3 ms": extra <= 3e-3,
    }


def throughput(port: int, requests: Requests, length: float) -> Checks:
    reports, searches, erasures = requests.reports(), requests.searches(), requests.erasures()
    many = Load("Reports", reports, 32)
    alone = [
        Load("Searches", searches, 4),
        Load("Reports", reports, 1),
        many,
        Load("Erasures", erasures, 1),
    ]
    together = [
        Load("Reports", reports, 32),
        Load("Searches", searches, 4),
        Load("Erasures", erasures, 1, pause=1),
    ]
    columns = ["Requests", "Connections", "A second", "p50", "p99", "Longest", "Errors"]
    rows = [row for load in alone for row in asyncio.run(apply(port, [load], length / 10))]
    print_table(f"Each alone, for {length / 10:g} s", columns, rows)
    print_table(f"At once, for {length:g} s", columns, asyncio.run(apply(port, together, length)))
    rate = len(many.waits) / (length / 10)
    return {
        f"{rate:,.0f} single reports a second, at least 500": rate >= 500,
        "no request fails": not any(load.errors for load in alone + together),
    }


@contextmanager
def serving(folder: Path) -> Iterator[int]:
    """`privann serve` with its defaults, from when it answers. Gives its port."""

    async def health(port: int) -> None:
        streams = await asyncio.open_connection("127.0.0.1", port)
        await exchange(streams, b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
        streams[1].close()

    command = [sys.executable, "-m", "privann", "serve", str(folder / "scheme.json")]
    command += ["--data", str(folder / "data"), "--port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            assert server.stderr is not None
            port = next(int(m[1]) for line in server.stderr if (m := re.search(r":(\d+) ", line)))
            asyncio.run(health(port))
            yield port
        finally:
            server.kill()


def start_times(sketches: privann.Sketches, folder: Path) -> list[float]:
    """Writes an index and a service's folder. The seconds to open each, then as new processes."""
    scheme, path = sketches.scheme, folder / "index.h5"
    folder.mkdir()
    scheme.save(folder / "scheme.json")
    with Service(scheme, folder / "data", prior=False) as service:
        service.add(sketches)
        path.write_bytes(service.export())

    def restart() -> None:
        with serving(folder):
            pass

    code = f"import privann; privann.Index.load({str(path)!r})"
    return seconds(
        lambda: privann.Index.load(path),
        lambda: Service(scheme, folder / "data", prior=False).close(),
        lambda: subprocess.run([sys.executable, "-c", code], check=True),
        restart,
        runs=3,
    )


def starting(users: int, root: Path) -> Checks:
    rows, ratios, numbers = [], [], np.arange(users)
    for folder, name, scheme, ids in (
        ("bloom", "512 bits, integer ids", BLOOM, numbers),
        ("short", "128 bits, integer ids", SHORT, numbers),
        ("text", "512 bits, text ids", BLOOM, [f"user-{number}" for number in range(users)]),
    ):
        times = start_times(generated(scheme, ids, 0), root / folder)
        size = sum(file.stat().st_size for file in (root / folder / "data").iterdir())
        row = [name, f"{size / users:.0f}"]
        for load, start in (times[:2], times[2:]):
            ratios.append(start / load)
            row += [duration(load), duration(start), f"{start / load:.2f}"]
        rows.append(row)
    columns = ["Reports", "Bytes a user", "Index.load", "Service", "Ratio"]
    columns += ["A process that loads", "`serve` until it answers", "Ratio"]
    print_table(f"Starting with {users:,} users", columns, rows)
    return {f"a start takes up to {max(ratios):.2f}× Index.load, at most 3×": max(ratios) <= 3}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=1_000_000)
    parser.add_argument("--seconds", type=float, default=60, help="of all requests at once")
    options = parser.parse_args()
    if options.users < 10_000 or options.seconds <= 0:
        parser.error("--users must be at least 10,000, and --seconds above 0")
    with tempfile.TemporaryDirectory() as scratch:
        checks, folder = starting(options.users, Path(scratch)), Path(scratch, "bloom")
        requests = Requests(folder / "data", options.users)
        with serving(folder) as port:
            index = privann.Index.load(folder / "index.h5")
            checks |= asyncio.run(compare_searches(port, requests, index))
            checks |= throughput(port, requests, options.seconds)
    print()
    for claim, holds in checks.items():
        print("ok    " if holds else "FAILED", claim)
    sys.exit(0 if all(checks.values()) else 1)


if __name__ == "__main__":
    main()
