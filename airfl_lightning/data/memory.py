"""How much memory a data set may take."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

_DEFAULT_SHARE = 0.8


def default_limit_gb(system_root: Path = Path("/")) -> float:
    """80% of the least of the machine's, the container's and the job's memory. Infinite where none is known."""
    return _DEFAULT_SHARE * min(_known_sizes_bytes(system_root), default=float("inf")) / 1e9


def _known_sizes_bytes(system_root: Path) -> Iterator[int]:
    if hasattr(os, "sysconf"):
        yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if (job_mb := os.environ.get("SLURM_MEM_PER_NODE", "")).isdigit() and int(job_mb) > 0:
        yield int(job_mb) * 2**20
    for file in _control_group_limits(system_root):
        with contextlib.suppress(OSError, ValueError):  # no such limit, or "max"
            yield int(file.read_text())


def _control_group_limits(system_root: Path) -> Iterator[Path]:
    """Linux's files for this process's groups and all above them, in both versions of cgroups."""
    membership = system_root / "proc/self/cgroup"
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controller, group = line.split(":", 2)
        if name := {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller):
            folder = Path(group.lstrip("/"))
            yield from (system_root / "sys/fs/cgroup" / controller / each / name for each in (folder, *folder.parents))
