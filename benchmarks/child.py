"""The command ``tomogpu``, which prints its peak of memory last."""

import os
import sys

from benchmarks import gauges

if __name__ == "__main__":
    if os.environ.get("TOMOGPU_BENCHMARKS_EMULATED"):
        from tests import emulator

        emulator.start()
    from tomogpu.cli import main

    try:
        main(sys.argv[1:])
    finally:
        print(gauges.process_peak())
