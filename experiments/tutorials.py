"""Run the manual's pages as a reader would. As a program, it makes the tutorials' pictures again."""

import contextlib
import re
import runpy
import shlex
import shutil
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path
from types import ModuleType
from unittest import mock

TUTORIALS = Path(__file__).resolve().parents[1] / "docs" / "tutorials"
BLOCK = re.compile(r"^( *)```(python|bash)\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
# A picture's title is the file that the page's code draws it to.
PICTURE = re.compile(r'!\[[^\]]*\]\((\S+) "([^"]+)"\)')


def run_page(page: Path) -> None:
    """Its Python blocks, in one namespace and the working folder; in a tutorial, its shell commands too."""
    text, module = page.read_text("utf-8"), ModuleType("documentation")
    sys.modules[module.__name__] = module  # Dataclasses and pickle look it up.
    for block in BLOCK.finditer(text):
        code = textwrap.dedent(block[3])
        if block[2] == "python":
            # Padded, so that a traceback gives the page's own line numbers.
            exec(compile("\n" * text.count("\n", 0, block.start(3)) + code, str(page), "exec"), vars(module))
        elif page.parent == TUTORIALS:
            for line in code.replace("\\\n", " ").splitlines():
                _run_command(shlex.split(line, comments=True))


def _run_command(words: list[str]) -> None:
    """`python -m MODULE ...`, in this process, which saves importing torch for each."""
    assert words[:2] == ["python", "-m"], words
    with mock.patch.object(sys, "argv", words[2:]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* found in sys.modules", RuntimeWarning)
        try:
            runpy.run_module(words[2], run_name="__main__", alter_sys=True)
        except SystemExit as stop:
            assert not stop.code, f"{shlex.join(words)} ended with {stop.code}"


def main(names: list[str]) -> None:
    for page in [TUTORIALS / f"{name}.md" for name in names] or sorted(TUTORIALS.glob("*.md")):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run_page(page)
            for kept, drawn in PICTURE.findall(page.read_text("utf-8")):
                shutil.copyfile(drawn, TUTORIALS / kept)


if __name__ == "__main__":
    main(sys.argv[1:])
