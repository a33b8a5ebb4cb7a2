"""Shared by the benchmarks: the time and peak memory of a child process."""

import os
import subprocess
import time


def measure(*command: object) -> tuple[float, float]:
    """Seconds, and peak resident megabytes (on Linux)."""
    start = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return time.perf_counter() - start, usage.ru_maxrss / 1024
