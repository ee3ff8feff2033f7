"""Long trials of two replicas on one PostgreSQL database.

    python -m tests.service.replicas kills --rounds 200
    python -m tests.service.replicas restarts --rounds 10

`kills` sends SIGKILL to a replica in each round, and to the database after every tenth, under mixed
load. After each, both replicas must hold every acknowledged change and answer as one Index does.
`restarts` stops and starts the replicas in turn behind the manual's nginx configuration, while the
JavaScript client is in use. None of its calls may fail.
"""

import argparse
import http.client
import json
import multiprocessing
import random
import re
import secrets
import subprocess
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from privann.service import Service, create_app
from privann.service.server import Server
from privann.service.tokens import Signer
from tests.service import population, postgres
from tests.service.kills import SCHEME, WRITERS, Connection, Writer, acknowledged, check_restarted
from tests.web.node import evaluate

GUIDE = Path(__file__).parents[2] / "docs" / "production.md"
FORKING = multiprocessing.get_context("forkserver")


def serve(database, key, port):
    with Service(SCHEME, database=database, token_key=key, prior=False) as service:
        Server(create_app(service, shortlists=True, rate_limit=10**6), port=port).run()


class Replica:
    def __init__(self, database, key):
        self.port = postgres.free_port()
        self.token = Signer.from_file(key).issue(None, True, 86400)
        self._arguments = database, key, self.port

    def start(self):
        self._process = FORKING.Process(target=serve, args=self._arguments)
        self._process.start()
        self.wait_until_ready()

    def wait_until_ready(self):
        population.eventually(lambda: self.answer("GET", "/readyz")[0] == 200)

    def stop(self, gently=False):
        self._process.terminate() if gently else self._process.kill()
        self._process.join()
        assert not gently or self._process.exitcode == 0

    def connection(self):
        return closing(Connection(f"127.0.0.1:{self.port}", self.token))

    def answer(self, method, url, body=None):
        with self.connection() as connection, suppress(OSError, http.client.HTTPException):
            connection.http.request(method, url, body, connection.headers)
            answer = connection.http.getresponse()
            return answer.status, answer.read()
        return 503, b""


class Balancer:
    """Sends each request to any replica, again and again until one takes it."""

    def __init__(self, replicas):
        self._replicas = replicas

    def ask(self, method, url, body=None):
        while (answer := random.choice(self._replicas).answer(method, url, body))[0] == 503:
            time.sleep(0.01)
        assert answer[0] < 300, (method, url, answer)


def kills(rounds, server, replicas, folder):
    def work(writer):
        while not done.is_set():
            writer.change(balancer)
            if writer.stored:
                balancer.ask("GET", f"/v1/neighbors?id={next(reversed(writer.stored))}")

    chance, balancer, counts = random.Random(0), Balancer(replicas), Counter()
    sketches = list(population.by_id(population.sketches_of(range(2000), 0, SCHEME)).values())
    writers = [Writer(number, 0, sketches) for number in range(WRITERS)]
    for number in range(1, rounds + rounds // 10 + 1):
        done = threading.Event()
        with ThreadPoolExecutor(WRITERS) as threads:
            working = [threads.submit(work, writer) for writer in writers]
            time.sleep(chance.uniform(0.05, 0.2))
            victim = chance.choice(replicas) if number % 11 else server
            victim.kill() if victim is server else victim.stop()
            done.set()
            victim.start()
        counts["database kills" if victim is server else "replica kills"] += 1
        for future in working:
            future.result()
        for replica in replicas:
            replica.wait_until_ready()
            with replica.connection() as connection:
                counts["users"] = check_restarted(connection, writers, folder / "export.h5", chance)
    return counts | acknowledged(writers)


CALLS = """
    const { existsSync } = await import("node:fs");
    const counts = { calls: 0, failed: 0 };
    await Promise.all([0, 1, 2].map(async (tab) => {
      for (let user = 0; !existsSync(given.stop); user++) {
        const client = new web.Client({ ...given.options, id: `${tab} ${user}` });
        const items = Array.from({ length: 150 }, (_, i) => user + i);
        const searches = [() => client.neighbors(), () => client.neighbors({ items })];
        const steps = [() => client.update(items), ...searches];
        for (const step of user % 3 ? steps : [...steps, () => client.erase()]) {
          counts.calls++;
          await step().catch(() => counts.failed++);
        }
      }
    }));
    return counts;
"""


def restarts(rounds, server, replicas, folder):
    port, site = postgres.free_port(), re.search(r"```nginx\n(.*?)```", GUIDE.read_text(), re.S)[1]
    site = re.sub(r" *ssl_.*\n", "", site).replace("443 ssl", f"127.0.0.1:{port}")
    site = site.replace(":8001", f":{replicas[0].port}").replace(":8002", f":{replicas[1].port}")
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    paths = "".join(f"{kind}_temp_path {kind};" for kind in kinds)
    config = f"daemon off; pid nginx.pid; events {{}} http {{ {paths} {site} }}"
    (folder / "nginx.conf").write_text(config)
    options = {"url": f"http://127.0.0.1:{port}", "token": replicas[0].token, "maxEpsilon": 3}
    options |= {"storage": str(folder / "ledgers"), "delay": 1}
    command = ["nginx", "-p", folder, "-c", "nginx.conf", "-e", "error.log"]
    with subprocess.Popen(command) as nginx, ThreadPoolExecutor(1) as thread:
        try:
            calling = thread.submit(
                evaluate, CALLS, {"options": options, "stop": str(folder / "stop")}
            )
            for number in range(rounds):
                time.sleep(2)
                replicas[number % 2].stop(gently=True)
                replicas[number % 2].start()
        finally:
            (folder / "stop").touch()
            calling.exception()
            nginx.terminate()
    assert calling.result()["calls"] > rounds
    assert calling.result()["failed"] == 0, calling.result()
    return {"restarts": rounds, **calling.result()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trial", choices=["kills", "restarts"])
    parser.add_argument("--rounds", type=int, default=10)
    options = parser.parse_args()
    FORKING.set_forkserver_preload(["tests.service.kills", "privann.service.stores.postgres"])
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        server = stack.enter_context(postgres.running())
        (key := folder / "token.key").touch(0o600)
        key.write_text(secrets.token_hex(32))
        database = server.new_database()
        replicas = [Replica(database, key) for _ in range(2)]
        for replica in replicas:
            stack.callback(replica.stop)
            replica.start()
        trial = kills if options.trial == "kills" else restarts
        print(json.dumps(trial(options.rounds, server, replicas, folder)))


if __name__ == "__main__":
    main()
