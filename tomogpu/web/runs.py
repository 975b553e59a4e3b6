"""The page that makes whole volumes. Each run is the command that the page shows, in a process of its own."""

import queue
import re
import shlex
import subprocess
import sys
import threading
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tomogpu.common import checks
from tomogpu.run import inputs
from tomogpu.web.folder import Folder
from tomogpu.web.replies import cause
from tomogpu.web.settings import Settings

# A progress bar's line, with its count and perhaps its total.
_BAR = re.compile(r"\w+: +(?:\d+%\|.*\| (\d+)/(\d+)|\d+pass) \[")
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

    def follow(self) -> None:
        """Read the process's output to its end."""
        first: tuple[float, float] | None = None
        for line in filter(None, map(str.strip, self.process.stdout or () if self.process else ())):
            if not (bar := _BAR.match(line)):
                self.lines = [*self.lines[-_KEPT_LINES:], line]
            elif bar[2] and int(bar[2]):
                self.share, now = int(bar[1]) / int(bar[2]), time.monotonic()
                first = first or (self.share, now)
                if self.share > first[0]:
                    self.left = (now - first[1]) * (1 - self.share) / (self.share - first[0])

    def summary(self) -> dict[str, Any]:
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
        scan = settings.opened(run.scan)
        for path in filter(None, (run.output, run.confidence)):
            inputs.spare(inputs.files_of(scan), self._folder.checked_output(path), None)
        return [*settings.arguments(run.scan, run.output, run.confidence), *run.switches]

    def _work(self) -> None:
        while run := self._queue.get():
            try:
                with self._lock:
                    if run.state != "waiting":
                        continue
                    run.command, run.state = shlex.join(["tomogpu", *(words := self._arguments(run))]), "running"
                    # With -P, no file in the folder can pass for one of Python's modules.
                    run.process = process = subprocess.Popen(
                        [sys.executable, "-P", "-u", "-m", "tomogpu", *words],
                        stdin=subprocess.DEVNULL,
                        stdout=subprocess.PIPE,
                        stderr=subprocess.STDOUT,
                        errors="replace",
                    )
                with process:
                    run.follow()
                with self._lock:
                    if process.returncode < 0 and run.state == "running":
                        run.lines.append("Error: the process was killed, perhaps for lack of memory")
                    run.state = (
                        "done" if not process.returncode else "failed" if run.state == "running" else "cancelled"
                    )
            except Exception as error:
                run.state, run.lines = "failed", [f"Error: {cause(error)}"]

    def _chosen(self, request: dict[str, Any]) -> _Run:
        return self._runs[checks.choice("run", request.get("run"), range(len(self._runs)))]

    def start(self, request: dict[str, Any]) -> dict[str, Any]:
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

    def status(self, request: dict[str, Any]) -> dict[str, Any]:
        """Return how each run stands."""
        return {"runs": [run.summary() for run in self._runs]}

    def _stop(self, run: _Run) -> None:
        with self._lock:
            if run.state == "running" and run.process:
                run.process.terminate()
            run.state = {"waiting": "cancelled", "running": "stopping"}.get(run.state, run.state)

    def cancel(self, request: dict[str, Any]) -> dict[str, Any]:
        """Stop a run. Its finished slabs and its checkpoint are kept."""
        self._stop(self._chosen(request))
        return self.status(request)

    def resume(self, request: dict[str, Any]) -> dict[str, Any]:
        """Queue a stopped run again. One that had begun to solve goes on from there."""
        with self._lock:
            if (run := self._chosen(request)).state in ("cancelled", "failed"):
                run.state, run.lines, run.left = "waiting", [], None
                run.switches = sorted({*run.switches, *["--resume"] * (run.share is not None)})
                self._queue.put(run)
        return self.status(request)

    def close(self) -> None:
        """Stop all runs."""
        for run in self._runs[::-1]:
            self._stop(run)
