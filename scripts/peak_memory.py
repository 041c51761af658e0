"""The benchmarks' measure of memory."""

import math
import sys
from pathlib import Path


def peak_megabytes() -> float:
    """The most memory that this process has held so far. NaN on Windows, where it is not measured."""
    if sys.platform == "win32":
        return math.nan
    if sys.platform == "linux":  # where getrusage would count the parent's peak too
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
