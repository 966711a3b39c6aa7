"""Linux control groups, by which containers and batch schedulers limit a process."""

from collections.abc import Iterator
from pathlib import Path

MEMBERSHIP = Path("/proc/self/cgroup")
ROOT = Path("/sys/fs/cgroup")


def group_folders(controller: str, membership: Path, root: Path) -> Iterator[tuple[int, Path]]:
    """The version and folder of this process's group, and of each group above it."""
    try:
        lines = membership.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        version, mount = (1, root / controller) if controllers else (2, root)
        group = Path(name.lstrip("/"))
        yield from ((version, mount / folder) for folder in (group, *group.parents))
