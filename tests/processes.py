"""Real processes for the slow tests. They listen on loopback, and are ended by their ids."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

BIN = Path(sys.executable).parent
ENVIRONMENT = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
QUIET = ("--no-dashboard", "--dashboard-address=127.0.0.1:0")


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "It did not happen in time."
        time.sleep(0.05)
    return result


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def family(process):
    try:
        return [process, *process.children(recursive=True)]
    except psutil.NoSuchProcess:
        return []


def kill(process):
    """Send SIGKILL to a process of ours and to its descendants."""
    for member in family(process):
        with suppress(psutil.NoSuchProcess):
            member.kill()
    process.wait()


def alive(processes):
    def running(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    return list(filter(running, processes))


def listening(*processes):
    sockets = [x for each in processes for member in family(each) for x in member.net_connections()]
    return {(x.laddr.ip, x.laddr.port) for x in sockets if x.status == "LISTEN"}


class Processes(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.count = folder, 0
        self.file = folder / "scheduler.json"

    def start(self, *command, env=None, **options):
        self.count += 1
        out, err = (self.folder / f"{self.count}.{name}" for name in ("out", "err"))
        with out.open("w") as stdout, err.open("w") as stderr:
            process = psutil.Popen(
                list(map(str, command)),
                **{"stdin": subprocess.DEVNULL, "cwd": self.folder} | options,
                stdout=stdout,
                stderr=stderr,
                env=ENVIRONMENT | {key: str(x) for key, x in (env or {}).items()},
                start_new_session=True,
            )
        process.out, process.err = out, err
        self.callback(kill, process)
        return process

    def run(self, *command, code=0, **options):
        return finished(self.start(*command, **options), code)

    def scheduler(self, **options):
        self.file.unlink(missing_ok=True)
        where = "--host=127.0.0.1", "--port=0", f"--scheduler-file={self.file}"
        process = self.start("dask", "scheduler", *where, *QUIET, **options)
        until(self.file.exists)
        return process

    def worker(self, **options):
        """Start one in a folder of its own, so that it sees none of the client's files."""
        where = "--host=127.0.0.1", f"--scheduler-file={self.file}", "--nthreads=1", "--no-nanny"
        return self.start("dask", "worker", *where, *QUIET, cwd="/", **options)


def finished(process, code=0):
    assert process.wait(300) == code, process.err.read_text()
    assert "Traceback" not in process.err.read_text(), process.err.read_text()
    return process


def result_of(process):
    return json.loads(finished(process).out.read_text())
