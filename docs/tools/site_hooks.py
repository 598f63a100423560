"""Hooks for MkDocs, so that the site needs nothing from outside and the pages stay plain files."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
_OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)\)")
_FORMULA = re.compile(r'<(div|span) class="arithmatex">(.*?)</\1>', re.DOTALL)


def on_files(files: Any, config: Any) -> None:
    """A file of the repository that a page links to is served as text."""
    for path in {
        path for page in files.documentation_pages() for path in _OUTSIDE.findall(page.content_string)
    }:
        files.append(File.generated(config, f"repository/{path}.txt", content=(ROOT / path).read_bytes()))


def on_page_markdown(markdown: str, **_: Any) -> str:
    return _OUTSIDE.sub(r"](repository/\1.txt)", markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Equations become MathML, which browsers typeset themselves."""

    def typeset(found: re.Match[str]) -> str:
        block = found[1] == "div"
        math = convert(html.unescape(found[2]), display="block" if block else "inline")
        return f'<div style="overflow-x: auto; padding: 0.3em 0 1.2em">{math}</div>' if block else str(math)

    return _FORMULA.sub(typeset, content)
