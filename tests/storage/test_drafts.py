"""What killed saves leave behind, and saving many shards at once."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from privann import Index, MinHash, PrivacyWarning, save_sketches
from privann.cli.outfiles import locked
from privann.support.dead_drafts import delete_dead_drafts
from privann.support.files import replace_all, replacing
from tests.helpers import run_python

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and locks")

TOKEN = "0123456789ab"
SHARDS = [Path(f"index-{n}-of-3.h5") for n in (1, 2, 3)]


@pytest.fixture
def run(run):
    users = {user: {n} for n, user in enumerate(["a", "b", "c", "d", "e", "leaver"])}
    save_sketches(MinHash(num_hashes=8).sketch(users), "index.h5")
    return run


def hidden():
    return {path.name for path in Path().glob(".*") if path.suffix != ".lock"}


def holders():
    return {path.name for path in Path().iterdir() if b"leaver" in path.read_bytes()}


def killed_at_rename(number, line):
    code = f"""
import itertools, os, signal
from privann.cli import main
count, replace = itertools.count(1), os.replace
os.replace = lambda *names: (
    os.kill(os.getpid(), signal.SIGKILL) if next(count) == {number} else replace(*names)
)
main({line!r}.split())
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGKILL


def test_after_a_removal_no_draft_of_a_killed_save_holds_the_user(run):
    killed_at_rename(1, "remove index.h5 --id a")
    assert len(holders()) == 2
    run("remove index.h5 --id leaver")
    assert (holders(), hidden()) == (set(), set())


def test_a_removal_from_one_shard_clears_the_drafts_of_all(run):
    run("build index.h5 -o index.h5 --shards 3")
    killed_at_rename(1, "build index.h5 -o index.h5 --shards 3 --force")
    assert len(hidden()) == 3
    run(f"remove {SHARDS[2]} --id leaver")
    assert (holders(), hidden()) == ({"index.h5"}, set())


def test_a_shard_that_was_moved_aside_stays_until_another_has_its_place(run):
    run("build index.h5 -o index.h5 --shards 3")
    killed_at_rename(2, "build index.h5 -o index.h5 --shards 3 --force")
    (aside,) = Path().glob(".*.old")
    assert aside.name in run(f"remove {SHARDS[2]} --id leaver").err
    run("build absent.h5 -o index.h5 --shards 3 --force", status=2)
    assert hidden() == {aside.name}
    run("build index.h5 -o index.h5 --shards 3 --force")
    assert not hidden()


@pytest.mark.parametrize("name", ["index.h5", "i" * 44 + "[a].h5", "i" * 60 + ".h5"])
def test_saving_from_python_clears_this_files_drafts_and_no_others(run, name):
    own = {
        f".{name[:50]}.{TOKEN}.tmp",
        f".{name[:50]}.{TOKEN}.new",
        f".{f'.{name[:50]}.{TOKEN}.new'[:50]}.{TOKEN}.tmp",  # a draft of a draft
    }
    others = {f".other.h5.{TOKEN}.tmp", f".index.h5.bak.{TOKEN}.tmp", ".index.h5.notes.tmp"}
    for draft in own | others:
        Path(draft).write_text("leaver")
    Index.load("index.h5").save(name)
    assert hidden() == others


def test_a_refused_change_clears_drafts_too_since_only_they_may_hold_the_user(run):
    Path(f".index.h5.{TOKEN}.tmp").write_text("newcomer")
    run("remove index.h5 --id newcomer", status=2)
    assert not hidden()


def test_a_draft_that_cannot_be_deleted_brings_a_warning(run):
    Path(f".index.h5.{TOKEN}.tmp").mkdir()
    with pytest.warns(PrivacyWarning, match=f"cannot delete .*{TOKEN}"):
        delete_dead_drafts("index.h5")


def test_the_drafts_of_a_running_save_are_left_alone(run):
    with replacing("index.h5") as file, locked(Path("index.h5")):
        file.write(b"whole")

    def write(number, file):
        file.write(b"whole")
        file.flush()
        delete_dead_drafts("index.h5")

    replace_all(SHARDS, write)
    assert [path.read_text() for path in [Path("index.h5"), *SHARDS]] == ["whole"] * 4


def test_no_draft_of_a_shard_is_ever_more_open_than_the_shards(run, monkeypatch):
    SHARDS[1].touch(0o600)
    modes, fstat = [], os.fstat

    def watching(descriptor):
        modes.extend(os.stat(name).st_mode & 0o777 for name in hidden())
        return fstat(descriptor)

    monkeypatch.setattr(os, "fstat", watching)  # the first call after a draft is created
    run("build index.h5 -o index.h5 --shards 3 --force")
    assert len(modes) >= 6
    assert {*modes, *(path.stat().st_mode & 0o777 for path in SHARDS)} == {0o600}


def test_the_folder_is_synced_once_all_shards_are_in_place(run, monkeypatch):
    synced_with, fsync = [], os.fsync

    def watching(descriptor):
        if os.path.samestat(os.fstat(descriptor), os.stat(".")):
            synced_with.append([path.exists() for path in SHARDS])
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", watching)
    run("build index.h5 -o index.h5 --shards 3")
    assert [True] * 3 in synced_with


def test_more_shards_than_descriptors(run):
    code = """
import resource
from privann.cli import main
resource.setrlimit(resource.RLIMIT_NOFILE, (32, 32))
main("build index.h5 -o index.h5 --shards 50".split())
"""
    run_python(code)
    assert len(Index.from_files(Path().glob("index-*-of-50.h5"))) == 6
