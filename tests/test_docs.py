"""The code of each page runs, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

from experiments.tutorials import PICTURE, TUTORIALS, run_page

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted([*ROOT.glob("README.md"), *ROOT.glob("docs/**/*.md")])
WITH_CODE = [page for page in PAGES if page.parent == TUTORIALS or "```python" in page.read_text("utf-8")]


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", WITH_CODE, ids=name)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "0")  # A run sets it, and this puts it back.
    run_page(page)
    assert [drawn for _, drawn in PICTURE.findall(page.read_text("utf-8")) if not Path(drawn).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:|#)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
