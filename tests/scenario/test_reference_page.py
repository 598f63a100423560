import runpy

from scenario_samples import ROOT


def test_the_page_is_current_and_explains_every_key():
    page = runpy.run_path(str(ROOT / "docs/tools/scenario_reference.py"))["render"]()
    assert not [line for line in page.splitlines() if line.endswith("|  |")], "give these fields docstrings"
    assert (ROOT / "docs/scenario.md").read_text(encoding="utf-8") == page, "run `make docs`"
