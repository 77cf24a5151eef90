"""What processes have used, as Linux tells it."""

import os
import re
import resource
from contextlib import suppress
from pathlib import Path


def status_fields(pid: int | str) -> list[str]:
    """Those of /proc/PID/stat that follow the name."""
    return Path(f"/proc/{pid}/stat").read_text().rsplit(")")[-1].split()


def cpu_seconds(pid: int) -> float:
    """With that of the children that it has waited for."""
    return sum(map(int, status_fields(pid)[11:15])) / os.sysconf("SC_CLK_TCK")


def family_cpu_seconds(parent: int) -> float:
    """Of a process and its children, running or ended."""
    total = cpu_seconds(parent)
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with suppress(OSError):
            if int(status_fields(pid)[1]) == parent:
                total += cpu_seconds(int(pid))
    return total


def ended_children_cpu_seconds() -> float:
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def memory_mib(pid: int, field: str = "VmRSS") -> float:
    """0 once the process has ended."""
    found = re.findall(rf"{field}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[0]) / 1024 if found else 0
