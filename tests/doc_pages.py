"""Reads the blocks of a manual page and runs them: `python doc_pages.py PAGE`, in an empty folder.

`sh` and `python` blocks run in the page's order, and the Python blocks share their variables. A block under
the comment `<!-- not run: why -->` is left out. One under a line with just a `PATH` and a colon goes there.
A command that should fail ends with `# exits 1`, or with whichever status it should give.
"""

import re
import subprocess
import sys
import textwrap
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
SHELLS = ("sh", "bash", "shell")

_BLOCK = re.compile(
    r"^(?: *<!-- *(?P<marker>[^\n]*?) *--> *\n\n?|`(?P<file>[^`\s]+)`:\n\n)?"
    r" *```(?P<language>\w*)[^\n]*\n(?P<code>.*?)^ *``` *$",
    re.MULTILINE | re.DOTALL,
)
_EXITS = re.compile(r"^(.*?\S)\s+#.*?\bexits (\d)\b.*$", re.MULTILINE)


@dataclass(frozen=True)
class Block:
    line: int
    language: str
    marker: str
    code: str

    @property
    def runs(self):
        return self.language in (*SHELLS, "python") and not self.marker.startswith(("not run", "file:"))

    @property
    def script(self):
        return self.code.replace("\\\n", " ")


def blocks(page):
    text = page.read_text(encoding="utf-8")
    for found in _BLOCK.finditer(text):
        line = text.count("\n", 0, found.start("code"))
        marker = f"file: {found['file']}" if found["file"] else found["marker"] or ""
        yield Block(line, found["language"], marker, textwrap.dedent(found["code"]))


def prose(page):
    return _BLOCK.sub("", page.read_text(encoding="utf-8"))


def run_page(page):
    variables = {"__name__": "__main__"}
    for block in blocks(page):
        if block.marker.startswith("file:"):
            path = Path(block.marker.removeprefix("file:").strip())
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(block.code, encoding="utf-8")
        elif block.runs and block.language == "python":
            exec(compile("\n" * block.line + block.code, str(page), "exec"), variables)
        elif block.runs:
            script = _EXITS.sub(r'status=0; \1 || status=$?; [ "$status" = \2 ]', block.script)
            if subprocess.run(["bash", "-exo", "pipefail", "-c", script]).returncode:
                sys.exit(f"{page}:{block.line}: this block did not exit as the page says")


if __name__ == "__main__":
    sys.path.insert(0, str(Path.cwd()))
    run_page(Path(sys.argv[1]))
