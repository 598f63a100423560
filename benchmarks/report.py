"""Times `--help`, and the report of a 141-agent day: `python benchmarks/report.py [RESULT]`.

It needs Chromium and the `dev` extra. Given a result folder, it times that one's report.
"""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import peerwatt

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from browser_pages import chromium, opened
from result_samples import street


def command_s(*words: str) -> float:
    def once() -> float:
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "peerwatt", *words], check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - started

    return round(statistics.median(once() for _ in range(5)), 3)


def measure(folder: Path) -> dict[str, float]:
    figures = {"help_s": command_s("--help"), "report_s": command_s("report", str(folder))}
    page = folder.resolve() / "report.html"
    with chromium() as browser, opened(browser, page.as_uri()) as tab:
        drawn_s = round(tab.evaluate("performance.now()") / 1000, 2)
    return figures | {"report_mb": round(page.stat().st_size / 1e6, 2), "all_charts_drawn_s": drawn_s}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        if not sys.argv[1:]:
            scenario = peerwatt.build(street(141) | {"market": {"partners": "nearest", "tolerance": 0.01}})
            peerwatt.run(scenario, out=folder, simulate=True)
        print(json.dumps(measure(Path(sys.argv[1] if sys.argv[1:] else folder))))


if __name__ == "__main__":
    main()
