"""`tomogpu ui` in a process of its own, and a browser on it."""

import http.client
import json
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from urllib.parse import urlsplit

import numpy as np

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")


class Server:
    def __init__(self, folder, process):
        self.folder, self.process, self.address = folder, process, process.stdout.readline().split()[-1]
        self.port, self.token = urlsplit(self.address).port, self.address.split("token=")[1]

    def request(self, method, path, body=None, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=200)
        connection.request(method, path, body, {name.replace("_", "-"): value for name, value in headers.items()})
        response = connection.getresponse()
        response.body = response.read()
        connection.close()
        return response

    def ask(self, name, **request):
        """Return an answer with its arrays, and its HTTP `status`."""
        response = self.request("POST", f"/api/{name}", json.dumps(request), X_Token=self.token)
        start = 4 + int.from_bytes(response.body[:4], "little")

        def array(item):
            if "$array" not in item:
                return item
            shape = item["$array"]
            return np.frombuffer(response.body, "<f4", np.prod(shape), start + item["at"]).reshape(shape)

        return json.loads(response.body[4:start], object_hook=array) | {"status": response.status}

    def until(self, name, reached):
        """Ask until an answer is as wanted."""
        for _ in range(4000):
            if reached(answer := self.ask(name)):
                return answer
            time.sleep(0.05)
        raise TimeoutError(answer)

    def finished(self):
        """Wait for all runs, and return them."""
        ended = ("done", "failed", "cancelled")
        return self.until("run/status", lambda answer: all(run["state"] in ended for run in answer["runs"]))["runs"]


@contextmanager
def served(folder, start=""):
    """`start` is Python that runs in the server's process first."""
    code = f"{start}\nfrom tomogpu.cli import main; main()"
    command = [sys.executable, "-c", code, "ui", str(folder), "--port", "0", "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield Server(folder, process)
        finally:
            process.terminate()


@contextmanager
def browser_page(address, width=1280, height=800):
    """Give a page, whose `errors` lists what its console complains of."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER)
        page = browser.new_context(viewport={"width": width, "height": height}).new_page()
        page.errors = []
        page.set_default_timeout(200_000)
        page.on("console", lambda message: message.type == "error" and page.errors.append(message.text))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.goto(address)
        page.wait_for_selector("nav [aria-current]")
        yield page
        browser.close()


def idle(page):
    page.wait_for_timeout(60)
    page.wait_for_selector("#busy:empty", state="attached")
    page.wait_for_timeout(60)


def choose(page, opener, name):
    """Press a button that opens the dialog of files, and type a name there."""
    page.click(opener)
    page.fill("#picker[open] input", name)
    page.keyboard.press("Enter")
    idle(page)


def set_flags(page, **flags):
    for name, text in flags.items():
        field = page.locator(f"#setting-{name}")
        field.evaluate("node => (node.closest('details') ?? {}).open = true")
        if field.evaluate("node => node.tagName") == "SELECT":
            field.select_option(text)
        else:
            field.fill(text)
            field.press("Enter")
    idle(page)
