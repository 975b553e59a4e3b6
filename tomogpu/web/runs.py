"""The page that makes whole volumes. Each run is the command that the page shows, in a process of its own."""

import json
import queue
import shlex
import subprocess
import sys
import threading
import time
from dataclasses import dataclass, field
from pathlib import Path

from tomogpu.common import checks, events
from tomogpu.common.following import LINE_START
from tomogpu.io.formats import Record
from tomogpu.run.targets import spare
from tomogpu.web.folder import Folder
from tomogpu.web.replies import cause
from tomogpu.web.settings import Settings

_KEPT_LINES = 200


@dataclass
class _Run:
    scan: Path
    output: Path
    confidence: Path | None
    flags: dict[str, str]
    switches: list[str]
    """``--overwrite``, ``--resume``, both or none."""
    state: str = "waiting"
    command: str = ""
    lines: list[str] = field(default_factory=list)
    share: float | None = None
    left: float | None = None
    """In seconds."""
    process: subprocess.Popen[str] | None = None

    def follow(self, process: subprocess.Popen[str]) -> None:
        """Read the process's output to its end."""
        first: tuple[float, float] | None = None
        for line in filter(None, map(str.strip, process.stdout or ())):
            if not line.startswith(LINE_START):
                self.lines = [*self.lines[-_KEPT_LINES:], line]
            elif (share := json.loads(line).get("share")) is not None:
                self.share = share
                first = first or (share, time.monotonic())
                if share > first[0]:
                    self.left = (time.monotonic() - first[1]) * (1 - share) / (share - first[0])

    def summary(self) -> Record:
        paths = {name: str(path) for name in ("scan", "output", "confidence") if (path := vars(self)[name])}
        return paths | {name: vars(self)[name] for name in ("state", "command", "lines", "share", "left")}


class RunPage:
    """The runs wait for each other. They belong to the server, so they outlive the tab."""

    def __init__(self, folder: Folder) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._runs: list[_Run] = []
        self._queue: queue.SimpleQueue[_Run] = queue.SimpleQueue()
        threading.Thread(target=self._work, daemon=True).start()

    def _arguments(self, run: _Run) -> list[str]:
        """Check the paths as they are now, and return the command's words."""
        settings = Settings(self._folder, run.flags)
        with events.collected():  # the command will say it all
            inputs = settings.opened(run.scan).inputs
        spare(inputs, [self._folder.checked_output(path) for path in (run.output, run.confidence) if path])
        return [*settings.arguments(run.scan, run.output, run.confidence), *run.switches]

    def _work(self) -> None:
        while run := self._queue.get():
            try:
                with self._lock:
                    if run.state != "waiting":
                        continue
                    words = self._arguments(run)
                    run.command = shlex.join(["tomogpu", *words])
                    run.state = "running"
                    # With -P, no file in the folder can pass for one of Python's modules.
                    run.process = process = subprocess.Popen(
                        [sys.executable, "-P", "-u", "-m", "tomogpu", *words, "--quiet", "--events=-"],
                        stdin=subprocess.DEVNULL,
                        stdout=subprocess.PIPE,
                        stderr=subprocess.STDOUT,
                        errors="replace",
                    )
                with process:
                    run.follow(process)
                with self._lock:
                    if process.returncode < 0 and run.state == "running":
                        run.lines.append("Error: the process was killed, perhaps for lack of memory")
                    stopped = "failed" if run.state == "running" else "cancelled"
                    run.state = stopped if process.returncode else "done"
            except Exception as error:
                run.state, run.lines = "failed", [f"Error: {cause(error)}"]

    def _chosen(self, request: Record) -> _Run:
        return self._runs[checks.choice("run", request.get("run"), range(len(self._runs)))]

    def start(self, request: Record) -> Record:
        """Queue some `jobs` with one set of `flags`: all of them, or none."""
        folder, switch = self._folder, checks.choice("existing", request.get("existing"), (None, "overwrite", "resume"))
        runs = [
            _Run(
                folder.checked(job.get("scan")),
                folder.checked_output(job.get("output")),
                folder.checked_output(job["confidence"]) if job.get("confidence") else None,
                request.get("flags", {}),
                [f"--{switch}"] if switch else [],
            )
            for job in request.get("jobs", [])
        ]
        if len({run.output.resolve() for run in runs}) < len(runs):
            raise ValueError("two of the scans have the same output; give each its own")
        for run in runs:
            run.command = shlex.join(["tomogpu", *self._arguments(run)])
        for run in runs:
            self._runs.append(run)
            self._queue.put(run)
        return self.status(request)

    def status(self, request: Record) -> Record:
        """Return how each run stands."""
        return {"runs": [run.summary() for run in self._runs]}

    def _stop(self, run: _Run) -> None:
        with self._lock:
            if run.state == "running" and run.process:
                run.process.kill()
            run.state = {"waiting": "cancelled", "running": "stopping"}.get(run.state, run.state)

    def cancel(self, request: Record) -> Record:
        """Stop a run. Its finished slabs and its checkpoint are kept."""
        self._stop(self._chosen(request))
        return self.status(request)

    def resume(self, request: Record) -> Record:
        """Queue a stopped run again. One that had begun to solve goes on from there."""
        with self._lock:
            if (run := self._chosen(request)).state in ("cancelled", "failed"):
                run.state, run.lines, run.left = "waiting", [], None
                run.switches = sorted({*run.switches, *([] if run.share is None else ["--resume"])})
                self._queue.put(run)
        return self.status(request)

    def close(self) -> None:
        """Stop all runs."""
        for run in self._runs[::-1]:
            self._stop(run)
