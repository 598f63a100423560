"""The wall time of `peerwatt run ieee69` in real processes, from command to result, and its verdict.

python benchmarks/ieee69.py [OPTION OF RUN ...]
"""

import json
import subprocess
import sys
import tempfile
import time

import peerwatt

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        command = [sys.executable, "-m", "peerwatt", "run", "ieee69", "--out", folder, *sys.argv[1:]]
        subprocess.run(command, stdout=sys.stderr, check=True)
        wall_s = time.perf_counter() - started
        rounds, verdict = peerwatt.open_result(folder).summary["rounds"], peerwatt.verify(folder)
    print(json.dumps({"wall_s": round(wall_s, 1), "rounds": rounds, "ok": verdict.ok, **verdict.figures}))
