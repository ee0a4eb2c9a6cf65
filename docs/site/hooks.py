"""What the site adds: the README as its first one, a style sheet, and equations that need no script."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# Chromium on Linux knows only the first, and without it sets indices on the line.
_MATH_FONTS = "Latin Modern Math, STIX Two Math, Cambria Math, DejaVu Math TeX Gyre, math"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = Path(config.docs_dir).with_name("README.md").read_text("utf-8")
    # The repository's other files are not on the site, so a link to one is left as text.
    readme = re.sub(r"\[([^\]]*)\]\((?!docs/|#|\w+:)[^)]*\)", r"\1", readme).replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    files.append(
        File.generated(config, "tables.css", abs_src_path=str(Path(__file__).with_name("tables.css")))
    )
    return files


def on_page_content(content: str, **_: object) -> str:
    def as_mathml(found: re.Match[str]) -> str:
        is_inline = found[1] == "span"
        equation = convert(html.unescape(found[2]), display="inline" if is_inline else "block")
        # Browsers leave no room around the name of a function unless it is an operator.
        equation = re.sub(r"<mi>(log|exp)</mi>", r'<mo lspace=".17em" rspace=".17em">\1</mo>', equation)
        equation = equation.replace("<math ", f'<math style="font-family: {_MATH_FONTS}" ')
        return equation if is_inline else f'<p style="overflow-x: auto; padding: .3em 0">{equation}</p>'

    return _EQUATION.sub(as_mathml, content)
