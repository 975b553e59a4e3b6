"""Where pickles from earlier releases look for classes that have moved."""

import sys
from types import ModuleType

from tomogpu.discrete.segmentation import Segmentation
from tomogpu.operators.projector import Projector, needs
from tomogpu.run.execute import LevelFrames

_MOVED: dict[str, dict[str, object]] = {
    "tomogpu.discrete.scene": {"Segmentation": Segmentation},
    "tomogpu.pipeline": {},
    "tomogpu.pipeline.running": {"_Levels": LevelFrames},
    "tomogpu.projector": {"Projector": Projector, "needs": needs},
}

for _name, _classes in _MOVED.items():
    vars(sys.modules.setdefault(_name, ModuleType(_name))).update(_classes, __path__=[])
