"""Runs a command on given cores, and writes what it and all its descendants used, as JSON.

Usage: measure.py RESULT CORES OPEN_FILES COMMAND..., where OPEN_FILES is a limit, or 0 for none.

This is a small program of its own, because a child's `ru_maxrss` starts at its parent's size.
"""

import ctypes
import json
import os
import resource
import select
import sys
import time

PR_SET_CHILD_SUBREAPER = 36
INTERVAL = 0.02
PAGE = os.sysconf("SC_PAGE_SIZE")
TICKS = os.sysconf("SC_CLK_TCK")


class Descendants:
    """Samples what `getrusage` cannot tell: sums over processes, and those nobody waits for."""

    def __init__(self) -> None:
        self.ticks = {str(os.getpid()): 0}
        self.strangers = set(os.listdir("/proc"))
        self.peak_bytes = 0
        self.peak_files = 0

    def sample(self) -> None:
        resident = files = 0
        for pid in os.listdir("/proc"):
            if pid in self.strangers or not pid.isdigit():
                continue
            try:
                with open(f"/proc/{pid}/stat") as stat:
                    fields = stat.read().rpartition(")")[2].split()
                # Not at first sight: until its exec, a new process shows its parent's memory.
                if pid in self.ticks:
                    resident += int(fields[21]) * PAGE
                    files += len(os.listdir(f"/proc/{pid}/fd"))
            except OSError:
                continue
            if pid in self.ticks or fields[1] in self.ticks:
                self.ticks[pid] = int(fields[11]) + int(fields[12])
            else:
                self.strangers.add(pid)
        self.peak_bytes = max(self.peak_bytes, resident)
        self.peak_files = max(self.peak_files, files)


def main(result: str, cores: str, open_files: str, *command: str) -> int:
    os.sched_setaffinity(0, map(int, cores.split(",")))
    if limit := int(open_files):
        resource.setrlimit(resource.RLIMIT_NOFILE, (limit, limit))
    # PySpark leaves its JVM an orphan, whose use would otherwise be lost.
    if ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0) != 0:
        raise SystemExit("cannot adopt orphaned processes")

    descendants = Descendants()
    started = time.perf_counter()
    child = os.posix_spawn(command[0], command, os.environ)
    ended = os.pidfd_open(child)
    while not select.select([ended], [], [], INTERVAL)[0]:
        descendants.sample()
    wall = time.perf_counter() - started
    status = os.waitpid(child, 0)[1]
    try:
        while True:
            os.wait()
    except ChildProcessError:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)

    figures = {
        "wall": wall,
        "cpu": max(usage.ru_utime + usage.ru_stime, sum(descendants.ticks.values()) / TICKS),
        "mib": max(usage.ru_maxrss * 1024, descendants.peak_bytes) / 2**20,
        "files": descendants.peak_files,
    }
    with open(result, "w") as out:
        json.dump(figures, out)
    return os.waitstatus_to_exitcode(status)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
