"""Run the manual's pages as a reader would. As a program, it renews the tutorials' pictures and quotes."""

import contextlib
import io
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
BLOCK = re.compile(r"^( *)```(python|bash|output)\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
# A picture's title is the file that the page's code draws it to.
PICTURE = re.compile(r'!\[[^\]]*\]\((\S+) "([^"]+)"\)')
# Lines that a quote leaves out, because they hold times or paths.
_UNQUOTED = re.compile("Solver: |Wrote ")


def run_page(page: Path) -> str:
    """Its Python blocks, in one namespace and the working folder; in a tutorial, its shell commands too.

    Returns the page's text, with each `output` block as the block before it has now printed it.
    """
    text, module, printed = page.read_text("utf-8"), ModuleType("documentation"), io.StringIO()
    sys.modules[module.__name__] = module  # Dataclasses and pickle look it up.

    def run(block: re.Match[str]) -> str:
        nonlocal printed
        code = textwrap.dedent(block[3])
        if block[2] == "output":
            return f"```output\n{_quote(printed.getvalue(), code.split()[0])}\n```"
        with contextlib.redirect_stdout(printed := io.StringIO()):
            if block[2] == "python":
                # Padded, so that a traceback gives the page's own line numbers.
                padded = "\n" * text.count("\n", 0, block.start(3)) + code
                exec(compile(padded, str(page), "exec"), vars(module))
            elif page.parent == TUTORIALS:
                for line in code.replace("\\\n", " ").splitlines():
                    _run_command(shlex.split(line, comments=True))
        print(printed.getvalue(), end="")
        return block[0]

    return BLOCK.sub(run, text)


def _quote(printed: str, first_word: str) -> str:
    """From the last line that starts with this word."""
    lines = [line for line in printed.splitlines() if not _UNQUOTED.match(line)]
    starts = [number for number, line in enumerate(lines) if line.split()[:1] == [first_word]]
    assert starts, f"The page quotes a line that starts with {first_word!r}, but none was printed."
    quote = "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines[starts[-1] :])
    return re.sub(r"\n{3,}", "\n\n", quote).strip()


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
            page.write_text(run_page(page), "utf-8")
            for kept, drawn in PICTURE.findall(page.read_text("utf-8")):
                shutil.copyfile(drawn, TUTORIALS / kept)


if __name__ == "__main__":
    main(sys.argv[1:])
