"""The CPU quota of a container or a service on Linux, which the count of cores does not show."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path


@cache
def cpu_quota(root: Path = Path("/")) -> int | None:
    """The tightest quota on this process in cores, rounded up. ``root`` holds proc and sys."""
    quotas = [_quota_in(folder) for folder in _control_groups(root)]
    return min(filter(None, quotas), default=None)


def _control_groups(root: Path) -> Iterator[Path]:
    """The folders of the process's groups and of all above them, in versions 1 and 2.

    A container sees its own group at the top, whatever path the process is told.
    """
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                own = Path(group.lstrip("/"))
                for part in (own, *own.parents):
                    yield root / "sys/fs/cgroup" / controllers / part


def _quota_in(folder: Path) -> int | None:
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # no quota is written as "max" or as -1
            quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
            if quota > 0 and period > 0:
                return math.ceil(quota / period)
    return None
