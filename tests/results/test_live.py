import http.client
import json
import shutil
import threading
from types import SimpleNamespace

import pytest
from result_samples import TWO_AGENTS, contents, start

import peerwatt
from peerwatt._progress import Progress
from peerwatt._report.live import Watcher
from peerwatt._report.serve import LiveServer


def log(folder, who, *events, tail=""):
    path = folder / who / "participants" / who / "events.jsonl"
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        file.writelines(json.dumps({"participant": who, "time": 1, **event}) + "\n" for event in events)
        file.write(tail)


def seen(follower):
    """The cards' answers, and each participant's state."""
    follower.look()
    page = follower.page()
    tiles = [tile for part in page.sections for block in part.blocks for tile in getattr(block, "tiles", ())]
    return [card.answer for card in page.answers[0].cards], {tile.question: tile.answer for tile in tiles}


def test_the_progress_line_and_the_live_view_show_the_last_proven_gap(tmp_path):
    events = [{"event": "round", "round": 8}, {"event": "proof", "round": 7, "proven_gap": 0.0042}]
    log(tmp_path, "a", *events)
    follower, progress = Watcher(tmp_path), Progress()
    follower.look()
    for event in events:
        progress.event(event)
    assert "proven within 0.42 %" in follower.page().answers[0].cards[1].detail
    assert "proven within 0.42 %" in progress._line()


def test_it_follows_a_run_from_before_its_folder_exists(tmp_path):
    folder = tmp_path / "later"
    follower = Watcher(folder)
    assert seen(follower) == (["Not begun", "–", "–", "Nobody so far"], {})

    log(folder, "a", {"event": "round", "round": 1, "primal_kw": 2.0})
    log(
        folder,
        "b",
        {"event": "round", "round": 1, "primal_kw": 7.5},
        tail='{"participant": "b", "event": "wa',
    )
    assert seen(follower) == (["Running", "1", "7.500 kW", "Nobody so far"], {"a": "running", "b": "running"})
    assert follower.look() == follower.look()

    log(folder, "b", tail='iting", "awaited": ["a"]}\nnot an event\n[]\n')
    assert seen(follower)[1] == {"a": "running", "b": "waiting"}
    log(folder, "b", {"event": "lost", "peer": "a", "cause": "silent"}, {"event": "finished"})
    cards, states = seen(follower)
    assert (cards[3], states) == ("a", {"a": "lost: silent", "b": "finished"})

    shutil.rmtree(folder)
    peerwatt.run(TWO_AGENTS, out=folder, simulate=True)
    cards, states = seen(follower)
    assert cards[0] == "Cleared"
    assert (states["seller"], "a" in states) == ("finished", False)


def test_successive_days_count_as_running_until_the_last_has_ended(tmp_path):
    follower, states = Watcher(tmp_path), set()

    def look(event):
        if event["event"] == "finished":
            states.add(seen(follower)[0][0])

    peerwatt.run(TWO_AGENTS, out=tmp_path, simulate=True, days=2, on_event=look)
    assert states
    assert states <= {"Starting", "Running", "Ended"}
    assert seen(follower)[0][0] == "2 of 2"


def get(port, path, method="GET", **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    try:
        connection.request(method, path, headers=headers)
        reply = connection.getresponse()
        return reply.status, reply.read().decode()
    finally:
        connection.close()


@pytest.fixture
def port(tmp_path):
    with LiveServer(tmp_path, "127.0.0.1", 0) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server.server_port
        server.shutdown()


def test_the_server_offers_its_pages_and_nothing_else(port, tmp_path):
    assert get(port, "/report.html")[0] == 404
    peerwatt.run(TWO_AGENTS, out=tmp_path, simulate=True)
    before = contents(tmp_path)
    state = json.loads(get(port, "/state.json")[1])
    assert "Cleared" in state["html"]
    assert json.loads(get(port, f"/state.json?shown={state['version']}")[1]) == {"version": state["version"]}
    assert "Who traded with whom" in get(port, "/report.html")[1]
    assert [get(port, path)[0] for path in ("/", "/summary.json", "/../bills.csv")] == [200, 404, 404]
    assert get(port, "/", "POST")[0] == 501
    assert get(port, "/", Host="elsewhere.invalid")[0] == 403
    assert get(port, "/state.json", Host="localhost:9000")[0] == 200
    assert contents(tmp_path) == before


def test_the_command_says_where_it_listens_and_ends_cleanly(tmp_path):
    with start("watch", tmp_path / "later", "--port", 0, "--json") as watch:
        try:
            url = json.loads("".join(iter(watch.stdout.readline, "}\n")) + "}")["url"]
            assert url.startswith("http://127.0.0.1:")
            assert "Not begun" in get(int(url.rpartition(":")[2].strip("/")), "/state.json")[1]
            watch.terminate()
            assert (watch.communicate(timeout=30)[0], watch.returncode) == ("", 0)
        finally:
            watch.kill()
    assert not (tmp_path / "later").exists()


def test_a_wait_is_shown_only_once_it_is_unusual_and_briefly(monkeypatch, capsys, tmp_path):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr("peerwatt._progress.time", SimpleNamespace(monotonic=lambda: clock.now))
    waiting = {"event": "waiting", "participant": "a", "awaited": [f"home{n}" for n in range(30)]}
    with Progress() as progress:
        for clock.now in (5.0, 10.0, 31.0, 32.0):
            progress.event(waiting)
    (line,) = capsys.readouterr().err.splitlines()
    assert "waiting" in line and "27 more" in line and len(line) < 90
