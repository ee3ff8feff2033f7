"""Workers that are killed in the middle of a batch."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

import privann
from privann import PrivannError
from privann.cluster import ShardedIndex
from privann.search.rows import LockedRows
from tests.cluster.shards import (
    answers,
    dealt,
    eventually,
    random_sketches,
    saved,
    spying,
)

dask = pytest.importorskip("dask")


def killed_during(client, worker, call, marker):
    """The future of ``call``, whose search is under way on ``worker`` when that is killed."""

    def hold_searches():
        def held(*arguments):
            marker.touch()
            time.sleep(600)

        LockedRows.search = held
        return os.getpid()

    pid = client.run(hold_searches, workers=[worker])[worker]
    with ThreadPoolExecutor(1) as pool:
        outcome = pool.submit(call)
        try:
            eventually(lambda: marker.exists() or outcome.done())
            assert not outcome.done()
        finally:
            os.kill(pid, signal.SIGKILL)
    eventually(lambda: worker not in client.nthreads())
    return outcome


@pytest.fixture(scope="module")
def accident(shared_cluster, tmp_path_factory):
    """One worker is killed in the middle of a batch, while five indices are open."""
    client, indices, paths = shared_cluster, {}, {}
    client.wait_for_workers(2, timeout=120)
    for fate in ("intact", "missing", "damaged", "changed", "stranded"):
        paths[fate] = dealt(tmp_path_factory.mktemp(fate), 2)
        indices[fate] = ShardedIndex(client, paths[fate])
    originals = [path.read_bytes() for path in paths["intact"]]
    for path in paths["missing"]:
        path.unlink()
    for path in paths["damaged"]:
        path.write_bytes(path.read_bytes()[:-40])
    saved(paths["changed"][0].parent, *(random_sketches(range(n, 120, 2), 7) for n in range(2)))

    def search_on_the_survivor():
        found = answers(indices["intact"])
        answers(indices["stranded"])
        return found

    # With one worker left until the replacement starts, both shards have to go to that one.
    victim, survivor = sorted(client.nthreads())
    with pytest.MonkeyPatch.context() as patch:
        nthreads = client.nthreads
        old = {victim, survivor}
        patch.setattr(client, "nthreads", lambda: {w: n for w, n in nthreads().items() if w in old})
        marker = tmp_path_factory.mktemp("marker") / "searching"
        interrupted = killed_during(client, victim, search_on_the_survivor, marker)
    client.wait_for_workers(2, timeout=120)
    yield SimpleNamespace(
        **{"indices": indices, "paths": paths, "originals": originals, "interrupted": interrupted},
        expected=answers(privann.Index.from_files(paths["intact"])),
    )
    for index in indices.values():
        index.close()


def test_a_batch_survives_the_death_of_a_worker(accident):
    assert accident.interrupted.result() == accident.expected


def test_a_new_worker_takes_its_share(client, accident):
    with spying(client) as searches:
        assert answers(accident.indices["intact"]) == accident.expected
        assert [len(seen) for seen in searches()] == [1, 1]


def test_a_shard_that_a_new_worker_cannot_read_stays_where_it_is(accident):
    for path in accident.paths["stranded"]:
        path.unlink()
    assert answers(accident.indices["stranded"]) == accident.expected


@pytest.mark.parametrize(
    ("fate", "cause"),
    [("missing", "No such file"), ("damaged", "damaged"), ("changed", "has changed since")],
)
def test_a_lost_shard_that_cannot_be_reloaded_is_an_error(accident, fate, cause):
    index = accident.indices[fate]
    for _ in range(2):
        with pytest.raises(PrivannError, match=rf"shard-[01]\.h5.*{cause}"):
            answers(index)
    for path, content in zip(accident.paths[fate], accident.originals, strict=True):
        path.write_bytes(content)
    assert answers(index) == accident.expected


def test_a_shard_that_keeps_killing_workers_is_named(client, tmp_path):
    with ShardedIndex(client, dealt(tmp_path, 2)) as index:
        victim = index._keeper._homes[1].worker
        with dask.config.set({"distributed.scheduler.allowed-failures": 0}):
            outcome = killed_during(client, victim, lambda: answers(index), tmp_path / "searching")
    with pytest.raises(PrivannError, match=r"losing a worker 1 time during work on \S+-1\.h5;"):
        outcome.result()
