"""The ``tomogpu`` command: argument parsing and printing only."""

from tomogpu.cli.commands import main

__all__ = ["main"]
