"""Closed pipes, containers, Windows' command lines and other releases of Numba."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from privann import MinHash, save_sketches
from privann.cli.app import make_app
from privann.cli.wildcards import with_files_expanded
from privann.support import threads
from privann.support.threads import cpu_quota
from tests.helpers import run_python


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX pipes")
@pytest.mark.parametrize(
    ("line", "closed", "status"),
    [
        ("query index.h5 --all --engine faiss", "stdout", 141),  # met while printing
        ("info index.h5", "stdout", 141),  # met by the last flush
        ("--help", "stdout", 141),  # met by Rich
        ("info absent.h5", "stderr", 2),
    ],
)
def test_a_closed_pipe_is_never_the_audits_status(run, line, closed, status):
    save_sketches(MinHash(num_hashes=8).sketch([{n} for n in range(300)]), "index.h5")
    reader, writer = os.pipe()
    os.close(reader)
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, closed: writer}
    done = subprocess.run([sys.executable, "-m", "privann", *line.split()], **streams)
    os.close(writer)
    assert done.returncode == status
    assert b"Error" not in (done.stderr or b"")


V1 = {"cpu,cpuacct/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000\n"}, 2),
        ("0::/", {"cpu.max": "max 100000\n"}, None),
        ("0::/a/b", {"a/cpu.max": "50000 100000", "a/b/cpu.max": "400000 100000"}, 1),
        ("5:memory:/\n3:cpu,cpuacct:/docker/f", V1 | {"cpu,cpuacct/cpu.cfs_quota_us": "300000"}, 3),
        ("3:cpu,cpuacct:/", V1 | {"cpu,cpuacct/cpu.cfs_quota_us": "-1\n"}, None),
        ("nonsense", {}, None),
    ],
)
def test_the_cpu_quota(tmp_path, groups, files, cores):
    contents = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (contents | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cpu_quota(tmp_path) == cores


def test_the_quota_bounds_only_the_default_number_of_threads(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(threads, "cpu_quota", lambda: 3)
    assert (threads.thread_count(None), threads.thread_count(8)) == (3, 8)


@pytest.mark.parametrize(
    ("line", "expanded"),
    [
        ("remove $STEM.h5 --id $STEM --id=$STEM --id * --id ~", "remove a.h5"),
        ("query *.h5 --allow $STEM --exclude ?.h5", "query a.h5 b.h5"),
        ("build --force *.h5 -o $STEM-all.h5", "build --force a.h5 b.h5 -o a-all.h5"),
    ],
)
def test_on_windows_files_are_expanded_and_ids_are_not(run, monkeypatch, line, expanded):
    monkeypatch.setenv("STEM", "a")
    Path("a.h5").touch()
    Path("b.h5").touch()
    arguments = line.split()
    ids = [] if arguments[0] == "build" else arguments[2:]
    assert with_files_expanded(make_app(arguments), arguments) == [*expanded.split(), *ids]


def test_kernels_are_cached_and_still_run_if_numbas_cache_changes(tmp_path):
    (tmp_path / "one_kernel.py").write_text("def double(x):\n    return 2 * x\n")
    code = """
import sys
from numba.core import caching
from privann.support.jit import kernel
sys.path.insert(0, sys.argv[1])
from one_kernel import double

def check():
    compiled = kernel(double)
    print(compiled(21), len(compiled.stats.cache_hits))

check()
check()
caching.Cache.load_overload = caching.Cache._load_overload = lambda self: None
check()
del caching.FunctionCache, sys.modules["privann.support.kernel_cache"]
check()
"""
    printed = run_python(code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path)).splitlines()
    assert printed == ["42 0", "42 1", "42 0", "42 0"]


def test_a_failed_write_of_the_kernel_cache_never_brings_back_old_code(tmp_path):
    def answer(value, prelude=""):
        (tmp_path / "helping.py").write_text(
            f"from privann.support.jit import helper\n@helper\ndef inner():\n    return {value}\n"
        )
        (tmp_path / "asking.py").write_text(
            "from helping import inner\nfrom privann.support.jit import kernel\n"
            f"@kernel\ndef outer():\n    return inner()\n# {value}"
        )
        return answer_again(prelude)

    def answer_again(prelude=""):
        code = f"import sys; sys.path.insert(0, sys.argv[1])\n{prelude}\nimport asking"
        settings = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
        return int(run_python(f"{code}\nprint(asking.outer())", tmp_path, **settings))

    # The index of the cache is smaller than this, and the machine code is larger.
    full_disk = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))"
    assert [answer(1), answer(22, full_disk), answer_again()] == [1, 22, 22]
