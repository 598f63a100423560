"""Remakes docs/report.png: `python docs/make_report_picture.py [RESULT]`.

With no result folder it runs ieee37. It needs Chromium and the `dev` extra.
"""

import sys
import tempfile
from pathlib import Path

import peerwatt

DOCS = Path(__file__).parent
sys.path.insert(0, str(DOCS.parent / "tests"))

from browser_pages import chromium, opened  # noqa: E402

with tempfile.TemporaryDirectory() as folder, chromium() as browser:
    result = sys.argv[1] if sys.argv[1:] else peerwatt.run("ieee37", out=folder)
    report = peerwatt.report(result, out=Path(folder) / "report.html")
    with opened(browser, report.as_uri(), width=1200) as page:
        feeder = page.locator("section").first.bounding_box()
        top = {"x": 0, "y": 0, "width": 1200, "height": feeder["y"] + feeder["height"] + 16}
        page.screenshot(path=DOCS / "report.png", full_page=True, clip=top)
