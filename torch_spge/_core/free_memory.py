"""The memory that this process could still take on a device."""

import math
import os
import re
import sys
from contextlib import suppress
from pathlib import Path

import torch

# For each version of cgroups: a container's limit, its statistics, and the one of those that the kernel cannot evict.
_CONTAINERS = [
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.stat", "anon"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.stat", "total_rss"),
]


def free_memory(device: torch.device) -> float:
    """Return the free bytes, or infinity where they are unknown."""
    if device.type == "cpu":
        return _on_host()
    free = math.inf
    with suppress(AttributeError, AssertionError, RuntimeError):  # A backend may lack any of these calls.
        module, index = getattr(torch, device.type), device.index
        (unused, total), taken = module.mem_get_info(index), module.memory_allocated(index)
        free = unused + module.memory_reserved(index) - taken  # torch can reuse what it has cached.
        free = min(free, module.get_per_process_memory_fraction(index) * total - taken)
    return max(free, 0)


def _on_host() -> float:
    if sys.platform == "win32":
        return math.inf
    import resource

    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limits = [_number("/proc/meminfo", "MemAvailable:") * 1024 or installed]
    if (addresses := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
        limits.append(addresses - _number("/proc/self/status", "VmSize:") * 1024)
    limits += [most - _number(statistics, name) for path, statistics, name in _CONTAINERS if (most := _number(path))]
    return max(min(limits), 0)


def _number(path: str, name: str = "") -> int:
    """Return the number that follows a name at the start of a line of a file, or 0 if there is none."""
    with suppress(OSError):
        if found := re.search(rf"^{name}\s*(\d+)", Path(path).read_text(), re.MULTILINE):
            return int(found[1])
    return 0
