"""build --shards, and query on a cluster."""

import errno
import gc
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import privann
from privann.cli import main
from tests.cluster.shards import RR, random_sketches

SHARDS = [f"index-{n}-of-3.h5" for n in (1, 2, 3)]
BUILD = "build all.h5 -o index.h5 --shards 3"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that has all.h5, and returns its status and both streams."""
    monkeypatch.chdir(tmp_path)
    privann.save_sketches(random_sketches([*range(49), "anna"]), "all.h5")

    def command(line):
        with pytest.raises(SystemExit) as end:
            main(line.split())
        return end.value.code, *capsys.readouterr()

    return command


@pytest.fixture
def scheduler(client):
    """The address of the shared cluster, with its keys in Dask's configuration."""
    import dask

    keys = client.security
    settings = {
        "distributed.comm.tls.ca-file": keys.tls_ca_file,
        "distributed.comm.tls.client.cert": keys.tls_client_cert,
        "distributed.comm.tls.client.key": keys.tls_client_key,
    }
    with dask.config.set(settings):
        yield client.scheduler.address


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.suffix != ".lock"}


def test_build_splits_evenly_in_order_and_prints_the_names(run):
    status, out, _ = run(BUILD)
    assert (status, [line.split()[-1] for line in out.splitlines()]) == (0, SHARDS)
    assert files().keys() == {"all.h5", *SHARDS}
    assert [len(privann.Index.load(name)) for name in SHARDS] == [16, 17, 17]
    assert run(f"query {' '.join(SHARDS)} --all") == run("query all.h5 --all")


def test_names_sort_in_the_order_of_the_shards(run):
    run("build all.h5 -o index.h5 --shards 12")
    joined = privann.Index.from_files(sorted(Path().glob("index-*-of-12.h5")))
    assert list(joined) == list(privann.Index.load("all.h5"))


def test_one_existing_shard_stops_all_unless_forced(run):
    Path(SHARDS[2]).write_text("mine")
    Path(SHARDS[2]).chmod(0o600)
    before = files()
    status, _, err = run(BUILD)
    assert (status, files()) == (2, before)
    assert f"{SHARDS[2]} exists" in err
    assert run(f"{BUILD} --force")[0] == 0
    assert files().keys() == {"all.h5", *SHARDS}
    assert Path(SHARDS[2]).stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("stage", ["writing", "renaming"])
@pytest.mark.parametrize("old", [[], SHARDS[1:]], ids=["new", "replacing"])
def test_a_failure_at_the_last_shard_changes_nothing(run, monkeypatch, stage, old):
    for name in old:
        Path(name).write_text(f"the old {name}")
    before, replace, fsync = files(), os.replace, os.fsync
    full = OSError(errno.ENOSPC, "No space left on device")
    last = SHARDS[2] if stage == "writing" else SHARDS[0]

    def failing_sync(descriptor):
        if any(Path().glob(f".{last}.*.new")):
            raise full
        fsync(descriptor)

    def failing_rename(source, target):
        if Path(target).name == last and Path(source).suffix == ".new":
            raise full
        replace(source, target)

    if stage == "writing":
        monkeypatch.setattr(os, "fsync", failing_sync)
    else:
        monkeypatch.setattr(os, "replace", failing_rename)
    status, out, err = run(f"{BUILD} --force")
    assert (status, out, files()) == (2, "", before)
    assert f"{last}: No space left" in err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"{BUILD} --prior", "leave out --prior or --shards"),
        ("build all.h5 -o index.h5 --shards 0", "shards must be"),
        ("build all.h5 -o . --shards 2", "is a folder"),
        ("query all.h5 --id 1 --workers 0", "workers must be"),
        ("query all.h5 --id 1 --workers 2 --scheduler tcp://127.0.0.1:1", "give one"),
        ("query all.h5 --id 1 --workers 2 --rank best", "rank must be one of"),
        ("query all.h5 --id 1 --scheduler=", "address is empty"),
    ],
)
def test_refusals(run, line, cause):
    status, out, err = run(line)
    assert (status, out, list(files())) == (2, "", ["all.h5"])
    assert cause in err


def test_an_incomplete_set_of_shards_is_pointed_out(run):
    run(BUILD)
    status, _, err = run(f"query {SHARDS[0]} {SHARDS[2]} --id 1")
    assert status == 0
    assert "only 2 of the 3 shards of index; the first that is not named is number 2" in err


@pytest.mark.parametrize(
    "asking",
    ["--id 3 --id anna", "--sketches all.h5 -k 2", "--sets sets.jsonl", "--all --min-score 0.4"],
)
def test_a_scheduler_gives_the_output_of_one_index(run, scheduler, asking):
    Path("sets.jsonl").write_text('{"id": "q", "items": [1, 2, 3]}\n')
    run(BUILD)
    expected = run(f"query all.h5 {asking} --format json")
    assert '"rank": 2' in expected[1]
    line = f"query {' '.join(SHARDS)} {asking} --format json --scheduler {scheduler}"
    assert run(line) == expected


def test_reports_as_shards(run, scheduler):
    RR.save("scheme.json")
    privann.save_sketches(privann.load_sketches("all.h5"), "all.jsonl")
    for where in ("", f"--scheduler {scheduler}"):
        line = f"query all.jsonl --scheme scheme.json --id 3 {where}"
        assert run(line) == run("query all.h5 --id 3")


@pytest.mark.parametrize("address", ["127.0.0.1:{}", "tls://127.0.0.1:{}", "127.0.0.1:{}x"])
@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_a_scheduler_that_is_not_there(run, monkeypatch, address):
    pytest.importorskip("distributed")
    monkeypatch.setattr("privann.cluster.clients._CONNECT_SECONDS", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        port = reserved.getsockname()[1]
        status, _, err = run(f"query all.h5 --id 1 --scheduler {address.format(port)}")
    gc.collect()
    assert (status, len(err.splitlines())) == (2, 1)
    assert "cannot connect to a scheduler" in err


def in_new_process(*arguments):
    environment = {**os.environ, "PYTHONPATH": str(Path(privann.__file__).parent.parent)}
    command = [sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, text=True, env=environment, check=True)


def test_local_workers_answer_quietly(run):
    pytest.importorskip("distributed")
    run(BUILD)
    done = in_new_process("-m", "privann", "query", *SHARDS, "--id", "3", "--workers", "2")
    assert (0, done.stdout, done.stderr) == run("query all.h5 --id 3")


def test_a_query_of_one_index_imports_no_cluster(run):
    done = in_new_process("-X", "importtime", "-m", "privann", "query", "all.h5", "--id", "3")
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "faiss" in imported
    assert not imported & {"privann.cluster", "privann.cluster.index", "dask", "numba"}
