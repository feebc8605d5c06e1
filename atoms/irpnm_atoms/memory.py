"""How much memory a plan may ask for."""

import os
from functools import cache
from pathlib import Path

from irpnm_atoms.errors import ModelError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_BYTES = 16 * 2**30  # where the system does not say


@cache
def machine_bytes() -> int:
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_BYTES
    for path in _CGROUP_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def fits(floats: float) -> bool:
    """Whether one array of this many floats is a modest share of the machine."""
    return 8 * floats <= machine_bytes() / 8


def require_memory(floats: float, purpose: str) -> None:
    if 8 * floats > machine_bytes():
        raise ModelError(
            f"{purpose} would need about {8 * floats / 2**30:,.1f} GB of memory, "
            f"and this machine has {machine_bytes() / 2**30:,.1f} GB. Make the model smaller."
        )
