import base64
import json
import os
import select
import shutil
import subprocess

import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.derived.presentation import present
from adjust_torch.evaluation.misfit import Misfit
from adjust_torch.evaluation.report import render_report

_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]
_PATIENCE = 120


class Browser:
    """A tab of headless Chromium, driven through its debugging pipe."""

    def __init__(self, program, profile):
        flags = ["--headless", "--no-sandbox", "--disable-gpu", "--remote-debugging-pipe", *_OFFLINE]
        command = [program, *flags, f"--user-data-dir={profile}", "--window-size=1100,900"]
        # It takes commands on descriptor 3 and answers on 4.
        self._process = subprocess.Popen(
            ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", *command],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
        )
        self._unread, self._count, self._session, self.events = b"", 0, {}, []
        tab = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **tab, flatten=True)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")

    def call(self, method, **parameters):
        self._count += 1
        message = {"id": self._count, "method": method, "params": parameters, **self._session}
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        while (answer := self._receive()).get("id") != self._count:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def open(self, path, scripts=True):
        self.call("Emulation.setScriptExecutionDisabled", value=not scripts)
        self.events.clear()
        self.call("Page.navigate", url=path.as_uri())
        while not self.seen("Page.loadEventFired"):
            self._receive()
        if scripts:
            self.wait_for("!document.getElementById('controls').hidden")

    def evaluate(self, expression):
        answer = self.call("Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def wait_for(self, condition):
        poll = (
            f"for (let i = 0; i < 3000 && !({condition}); i++) await new Promise(go => setTimeout(go, 20));"
        )
        assert self.evaluate(f"(async () => {{ {poll} return {condition}; }})()"), self.events

    def text(self, selector):
        return self.evaluate(f"document.querySelector({selector!r}).innerText")

    def place(self, selector, across, down):
        """Scrolls to an element, and gives the point at these shares of its width and height."""
        element = f"document.querySelector({selector!r})"
        self.evaluate(f"{element}.scrollIntoView({{block: 'center'}})")
        box = self.evaluate(f"{element}.getBoundingClientRect().toJSON()")
        return {"x": box["x"] + across * box["width"], "y": box["y"] + down * box["height"]}

    def mouse(self, kind, point, **more):
        self.call("Input.dispatchMouseEvent", type=f"mouse{kind}", **point, **more)

    def screenshot(self, path):
        size = self.call("Page.getLayoutMetrics")["cssContentSize"]
        picture = self.call("Page.captureScreenshot", captureBeyondViewport=True, clip=size | {"scale": 1})
        path.write_bytes(base64.b64decode(picture["data"]))

    def seen(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def close(self):
        self._process.terminate()
        self._process.communicate(timeout=_PATIENCE)

    def _receive(self):
        while b"\0" not in self._unread:
            assert select.select([self._process.stdout], [], [], _PATIENCE)[0], "Chromium does not answer."
            received = os.read(self._process.stdout.fileno(), 1 << 20)
            assert received, "Chromium has ended."
            self._unread += received
        message, self._unread = self._unread.split(b"\0", 1)
        self.events.append(json.loads(message))
        return self.events[-1]


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    program = shutil.which("chromium")
    if program is None or os.name != "posix":
        pytest.skip("needs Chromium: apt-get install chromium")
    opened = Browser(program, tmp_path_factory.mktemp("profile"))
    yield opened
    opened.close()


@pytest.fixture(scope="session")
def result_with():
    """A result with one map for each of the first entries of a dictionary."""

    def build(dictionary, maps, **fields):
        count, history = len(maps), {"iteration": [1], "residual": [0.1]}
        pure, names = torch.eye(count, len(dictionary)), dictionary.names[:count]
        return adj.Result(
            maps, dictionary.spectra[:count], pure, names, history, "converged", dictionary, **fields
        )

    return build


@pytest.fixture(scope="session")
def report_of():
    def render(result, geometry, request=None, text="", measured=()):
        unexplained = Misfit(0.1, torch.ones(result.dictionary.channels), torch.from_numpy(np.eye(3)))
        shown = {"maps": result.maps, "unit": present(result, request), "tabulated": result.dictionary}
        words = {"facts": {text: text}, "notes": [text], "configuration": text, "scan": text}
        return render_report(result, geometry, misfit=unexplained, measured=measured, **shown, **words)

    return render
