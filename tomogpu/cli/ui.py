"""``tomogpu ui``."""

import os
import sys
import threading
import webbrowser
from pathlib import Path

import click

from tomogpu.cli.printing import echo
from tomogpu.flags import FILE


@click.command()
@click.argument("folder", type=FILE, default=".")
@click.option("--port", type=click.IntRange(0, 65535), help="On 127.0.0.1.  [default: 8765, or else a free one]")
@click.option("--no-browser", is_flag=True, help="Only print the address.")
def ui(folder: Path, port: int | None, no_browser: bool) -> None:
    """Try settings, run scans and view volumes in the browser. It reads and writes only under FOLDER."""
    from tomogpu.web.server import serve

    def announce(address: str) -> None:
        echo(f"Open {address}")
        echo("Ctrl-C stops the server and its runs.")
        # Without a screen, a text browser would take over the terminal.
        if not no_browser and (sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ)):
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()

    serve(folder, port, announce)
