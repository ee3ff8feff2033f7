"""Owners, groups, ACLs and locks. The kernel is asked who may do what, by children of each user."""

import os
import shutil
import struct
import sys
import tempfile
import threading
import traceback
import warnings
from pathlib import Path

import filelock
import pytest

from privann import PrivannError
from privann.cli.outfiles import locked
from privann.support.files import replacing

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's users and ACLs")

ANN, BOB, CYD, DEE, EVE = range(61001, 61006)
TEAM = 61100
# Each has a group of their own. Dee is in Bob's as well, which a file that he saves may get.
GROUPS = {ANN: [TEAM], BOB: [], CYD: [TEAM], DEE: [BOB], EVE: []}
ACCESS, DEFAULT = "system.posix_acl_access", "system.posix_acl_default"


@pytest.fixture
def path():
    """Ann's file, of the team's group, in a folder that all may write."""
    folder = Path(tempfile.mkdtemp())
    try:
        folder.chmod(0o777)
        (folder / "index.h5").write_text("old")
        try:
            os.chown(folder / "index.h5", ANN, TEAM)
        except OSError:
            pytest.skip("only root can act as other users")
        if not succeeds_as(EVE, folder.stat):
            pytest.skip("other users cannot reach the temporary folder")
        yield folder / "index.h5"
    finally:
        shutil.rmtree(folder)


def succeeds_as(user, action, *arguments, umask=0o022):
    if not (child := os.fork()):
        status = 1
        try:
            os.setgroups(GROUPS[user])
            os.setgid(user)
            os.setuid(user)
            os.umask(umask)
            status = int(action(*arguments) is False)
        except BaseException:  # noqa: BLE001 - the child must not return into pytest
            traceback.print_exc()
        finally:
            os._exit(status)
    return os.waitpid(child, 0)[1] == 0


def allowed(path):
    return {
        (user, right)
        for user in GROUPS
        for right, mode in (("r", os.R_OK), ("w", os.W_OK))
        if succeeds_as(user, os.access, path, mode)
    }


def set_acl(path, users, group, kind=ACCESS):
    nobody = 0xFFFFFFFF
    named = [(2, rights, user) for user, rights in users.items()]
    entries = [(1, 6, nobody), *named, (4, group, nobody), (16, 6, nobody), (32, 0, nobody)]
    try:
        os.setxattr(path, kind, b"\2\0\0\0" + b"".join(struct.pack("<HHI", *e) for e in entries))
    except OSError:
        pytest.skip("this file system has no ACLs")


def save(path):
    with replacing(path) as file:
        file.write(b"new")


def test_root_keeps_the_owner_the_group_and_the_acl(path):
    set_acl(path, {BOB: 4}, group=0)
    before = os.getxattr(path, ACCESS)
    save(path)
    assert (path.stat().st_uid, path.stat().st_gid) == (ANN, TEAM)
    assert os.getxattr(path, ACCESS) == before
    assert allowed(path) == {(ANN, "r"), (ANN, "w"), (BOB, "r")}


def test_an_acl_that_cannot_be_set_leaves_the_file_to_its_owner(path, monkeypatch):
    def refusing(*_):
        raise OSError(22, "Invalid argument")

    set_acl(path, {BOB: 4}, group=0)
    monkeypatch.setattr(os, "setxattr", refusing)
    with pytest.warns(UserWarning, match="cannot keep its ACL"):
        save(path)
    assert allowed(path) == {(ANN, "r"), (ANN, "w")}


def test_a_member_keeps_the_group(path):
    path.chmod(0o660)
    before = allowed(path)
    assert succeeds_as(CYD, save, path)
    assert (path.read_text(), path.stat().st_gid, allowed(path)) == ("new", TEAM, before)


def test_a_named_writer_shuts_out_neither_the_owner_nor_the_group(path):
    set_acl(path, {BOB: 6}, group=4)
    before = allowed(path)
    assert succeeds_as(BOB, save, path)
    assert (path.stat().st_uid, allowed(path)) == (BOB, before)


@pytest.mark.parametrize("mode", [0o660, 0o664, 0o606])
def test_where_the_group_cannot_be_kept_nobody_gains_and_the_writer_is_told(path, mode):
    def save_and_be_told():
        with warnings.catch_warnings(record=True, action="always") as told:
            save(path)
        return "cannot keep its group" in str(told[0].message)

    path.chmod(mode)
    before = allowed(path)
    assert succeeds_as(BOB, save_and_be_told)
    assert allowed(path) - before <= {(BOB, "r"), (BOB, "w")}


def test_the_folders_default_acl_reaches_a_new_file_but_not_a_replaced_one(path):
    path.chmod(0o640)
    set_acl(path.parent, {EVE: 4}, group=0, kind=DEFAULT)
    save(path)
    save(path.with_name("new.h5"))
    assert (EVE, "r") in allowed(path.with_name("new.h5")) - allowed(path)


def change(path):
    with locked(path):
        save(path)


@pytest.mark.parametrize("name", ["index.h5", "index-1-of-2.h5"])
def test_whoever_may_write_the_folder_may_take_the_lock(path, name):
    os.chown(path.parent, 0, TEAM)
    path.parent.chmod(0o775)
    assert succeeds_as(ANN, change, path.with_name(name), umask=0o077)
    assert succeeds_as(CYD, change, path.with_name(name))


def test_a_lock_that_an_earlier_release_left(path):
    def refused_with_a_remedy():
        with pytest.raises(PrivannError, match=r"delete .*\.index\.h5\.lock"):
            change(path)

    lock = path.with_name(".index.h5.lock")
    lock.touch(0o600)
    assert succeeds_as(CYD, refused_with_a_remedy)
    lock.chmod(0o644)
    assert succeeds_as(CYD, change, path)


def test_the_lock_is_the_one_that_earlier_releases_take(tmp_path):
    with locked(tmp_path / "index.h5"), pytest.raises(filelock.Timeout):
        filelock.FileLock(tmp_path / ".index.h5.lock").acquire(timeout=0)


def test_a_link_in_the_locks_place_does_not_open_up_another_file(tmp_path):
    (tmp_path / "secret").touch(0o600)
    (tmp_path / ".index.h5.lock").symlink_to("secret")
    with pytest.raises(PrivannError, match="cannot take the lock"):
        change(tmp_path / "index.h5")
    assert (tmp_path / "secret").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("first", "second", "waits"),
    [([1], [1], True), ([1], [2], False), ([1, 2], [2], True), ([2], [1, 2], True)],
)
def test_commands_on_shards_wait_only_for_those_that_share_a_file(tmp_path, first, second, waits):
    def shards(numbers):
        return [tmp_path / f"index-{n}-of-2.h5" for n in numbers]

    def take():
        with locked(*shards(second)):
            taken.set()

    taken, other = threading.Event(), threading.Thread(target=take)
    with locked(*shards(first)):
        other.start()
        assert taken.wait(0.3 if waits else 60) != waits
    other.join()
    assert taken.is_set()
