"""The page on which methods race on a simulated scan."""

import threading

from tomogpu.io.formats import Record
from tomogpu.io.label_images import read_picture
from tomogpu.reports.experiment import CONTENDERS, Experiment, Plan
from tomogpu.simulate import PHANTOMS
from tomogpu.web.folder import Folder


class ExperimentPage:
    """One experiment runs at a time."""

    def __init__(self, folder: Folder) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._experiment: Experiment | None = None

    def choices(self, request: Record) -> Record:
        """Return the phantoms and the methods."""
        return {"phantoms": PHANTOMS, "methods": list(CONTENDERS)}

    def start(self, request: Record) -> Record:
        """Begin an experiment in place of the last, and return its object and its sinogram."""
        if image := request.pop("image", None):
            request["phantom"] = read_picture(self._folder.checked(image))
        experiment = Experiment(Plan(**request))
        with self._lock:
            self.stop(request)
            self._experiment = experiment
            experiment.start()
        return {"truth": experiment.truth, "sinogram": experiment.y}

    def status(self, request: Record) -> Record:
        """Return each method's latest image, and its curves."""
        return {"methods": [dict(vars(track)) for track in self._experiment.tracks] if self._experiment else []}

    def stop(self, request: Record) -> Record:
        """Have the methods stop after their present pass."""
        if self._experiment:
            self._experiment.stop()
        return {}
