"""The troubleshooting page quotes only messages that the product can give."""

import ast
import re
import tomllib

import pytest
from doc_pages import ROOT

QUOTED = re.findall(r"^\| `(.+?)` \|", (ROOT / "docs/troubleshooting.md").read_text("utf-8"), re.MULTILINE)


def texts(node):
    """Its strings, with … for what is filled in. Docstrings are left out."""
    match node:
        case ast.Expr(value=ast.Constant()):
            pass
        case ast.Constant(value=str(text)):
            yield text
        case ast.JoinedStr(values=parts):
            yield "".join(part.value if isinstance(part, ast.Constant) else "…" for part in parts)
        case _:
            for child in ast.iter_child_nodes(node):
                yield from texts(child)


@pytest.fixture(scope="module")
def messages():
    folders = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["package-dir"]
    paths = [path for folder in folders.values() for path in (ROOT / folder).rglob("*.py")]
    return "\n".join(text for path in paths for text in texts(ast.parse(path.read_bytes())))


def test_a_docstring_or_a_comment_is_no_message():
    assert list(texts(ast.parse('"""Gone."""\nfail(f"{id} is " "late")  # lost'))) == ["… is late"]


def test_each_quoted_message_is_in_the_source(messages):
    assert QUOTED
    assert [quoted for quoted in QUOTED if quoted not in messages] == []
