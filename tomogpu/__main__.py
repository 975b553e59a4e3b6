"""``python -m tomogpu``."""

from tomogpu.cli import main

if __name__ == "__main__":
    main(prog_name="tomogpu")
