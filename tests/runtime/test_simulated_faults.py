"""Faults on the simulator, where a minute of patience costs nothing."""

import random

import pytest
from toy_programs import HUB, cast, chain, mesh, sparse
from toy_runs import run

from peerwatt.protocol._program import Part
from peerwatt.schema._errors import InputError

ROUNDS = 8
PARTS = cast(sparse(6, seed=1), ROUNDS, with_hub=True)
NOISE = ("delay:ms=20,jitter_ms=10", "duplicate:rate=0.05", "corrupt:rate=0.05")


@pytest.fixture(scope="module")
def clean():
    return run(PARTS)


def test_a_clean_run_asks_for_nothing_and_leaves_at_once(clean):
    assert len(clean.outputs) == len(PARTS)
    assert clean.losses() == set()
    assert clean.counters["asked"] == clean.counters["resent"] == 0
    assert clean.seconds < 0.1


def test_the_seed_decides_the_result_and_the_faults(clean):
    assert run(PARTS, seed=1).outputs != clean.outputs
    assert run(PARTS, "loss:rate=0.2").counters == run(PARTS, "loss:rate=0.2").counters


@pytest.mark.parametrize("rate", [0.05, 0.2, 0.5])
def test_link_faults_cost_only_time_and_are_counted(clean, rate):
    lossy = run(PARTS, f"loss:rate={rate}", *NOISE)
    assert lossy.outputs == clean.outputs
    counters = lossy.counters
    expected = rate * counters["sent"]
    assert counters["dropped"] == counters["injected.loss"] == pytest.approx(expected, abs=4 * expected**0.5)
    assert 0 < counters["rejected"] <= counters["injected.corrupt"]
    assert min(counters["injected.duplicate"], counters["injected.delay"], counters["resent"]) > 0


def test_heavy_corruption_is_never_taken_for_garbage(clean):
    assert run(PARTS, "corrupt:rate=0.6").outputs == clean.outputs


@pytest.mark.parametrize("round", [0, 1, 4, ROUNDS - 1])
@pytest.mark.parametrize("who", ["2", HUB])
def test_a_restart_rejoins_bit_for_bit_and_logs_no_round_twice(clean, who, round):
    crashed = run(PARTS, f"crash:agent={who},round={round},restart_s=19", "loss:rate=0.1")
    assert crashed.outputs == clean.outputs
    assert [e["round"] for e in crashed.of("round") if e["participant"] == who] == list(range(ROUNDS))
    assert crashed.counters["injected.crash"] == 1
    assert crashed.record.nodes[who].counters["sent"] >= clean.record.nodes[who].counters["sent"] - 2 * len(
        PARTS
    )


def test_a_restart_remembers_whom_it_had_lost():
    dead = "crash:agent=1,round=2"
    assert run(PARTS, dead, "crash:agent=2,round=5,restart_s=1").outputs == run(PARTS, dead).outputs


@pytest.mark.parametrize("round", [0, 1, 4, ROUNDS - 1])
def test_a_partition_that_heals_at_the_last_moment_changes_nothing(clean, round):
    split = run(PARTS, f"partition:agents=1+2,round={round},seconds=19.99")
    assert split.outputs == clean.outputs
    assert split.counters["injected.partition"] > 0


def test_a_lasting_partition_leaves_two_sides_that_each_finish():
    split = run(cast(mesh(4), ROUNDS), "partition:agents=0+1,round=3")
    lost = {id: sorted(output["lost"]) for id, output in split.outputs.items()}
    assert lost == {"0": ["2", "3"], "1": ["2", "3"], "2": ["0", "1"], "3": ["0", "1"]}


@pytest.mark.parametrize(
    ("fault", "cause", "seconds"),
    [
        ("crash:agent=2,round=3", "silent", 22),
        ("crash:agent=2,round=0", "silent", 25.4),
        ("rogue:agent=2,mode=stall,round=3", "stalled", 60),
        ("rogue:agent=2,mode=junk,round=3", "garbage", 2),
        ("rogue:agent=2,mode=nan,round=3", "garbage", 2),
        ("rogue:agent=2,mode=raise,round=3", "gone", 0),
        ("rogue:agent=2,mode=drop,round=3", "gone", 0),
    ],
)
def test_a_failing_peer_is_lost_for_the_right_cause_at_the_right_time(fault, cause, seconds):
    failed = run(PARTS, fault)
    assert failed.losses(ignoring=["2"]) == {("2", cause)}
    assert failed.seconds == pytest.approx(seconds, abs=0.5)
    if cause == "silent":
        assert ["2"] in [event["awaited"] for event in failed.of("waiting")]


def test_a_program_that_raises_leaves_its_error():
    node = run(PARTS, "rogue:agent=2,mode=raise,round=3").record.nodes["2"]
    assert (node.output, node.error) == (None, "RuntimeError: out of order")


def test_those_behind_a_participant_that_never_starts_outwait_the_start_patience():
    late = run(
        cast(chain(5), ROUNDS),
        "crash:agent=0,round=0",
        "crash:agent=1,round=0,restart_s=590",
        start_patience_s=600,
    )
    assert late.losses() == {("0", "silent")}


def honest_are_never_lost(seed):
    rng = random.Random(seed)
    count = rng.randint(3, 7)
    parts = cast(rng.choice([chain(count), sparse(count, seed)]), 6, with_hub=rng.random() < 0.5)
    culprits = rng.sample(parts[:count], rng.randint(1, 2))
    faults = [f"loss:rate={rng.choice([0, 0.2, 0.5])}"]
    for part in culprits:
        where = f"agent={part.id},round={rng.randint(0, 4)}"
        mode = rng.choice(["stall", "liar", "withhold", "junk", None])
        faults.append(
            f"rogue:{where},mode={mode},target={rng.choice(part.peers)}" if mode else f"crash:{where}"
        )
    guilty = {part.id for part in culprits}
    result = run(parts, *faults, seed=seed, round_limit_s=20)
    assert {peer for peer, _ in result.losses(ignoring=guilty)} <= guilty, faults
    assert set(result.outputs) >= {part.id for part in parts} - guilty


@pytest.mark.parametrize("seed", range(8))
def test_honest_participants_are_never_lost(seed):
    honest_are_never_lost(seed)


@pytest.mark.slow
def test_honest_participants_are_never_lost_over_many_seeds():
    for seed in range(8, 200):
        honest_are_never_lost(seed)


def test_a_link_that_skips_rounds_outwaits_slow_progress():
    links = {"watcher": ("a",), "a": ("watcher", "b"), "b": ("a",)}
    parts = [Part(id, "agent", "toy_programs:ticker", peers, {}) for id, peers in links.items()]
    slow = run(parts, *(f"crash:agent=b,round={r},restart_s=19" for r in range(1, 5)), round_limit_s=20)
    assert slow.seconds > 70
    assert slow.losses() == set()


def test_bad_faults_are_all_reported_before_anything_starts():
    faults = {
        "lose:rate=0.1": "unknown kind",
        "loss:rate=20": "from 0 to 1",
        "loss:rate=nan": "from 0 to 1",
        "delay:jitter_ms=1": "ms is missing",
        "loss:rate=0.1,rate=0.2": "twice",
        "crash:agent=2,round=1.5": "whole number",
        "crash:agent=2,round=1,restart=2": "unknown key restart",
        "crash:agent=22,round=1": "no participant is called '22'",
        "rogue:agent=2,mode=sulk": "unknown mode 'sulk'",
        "rogue:agent=2,mode=stall,target=2": "no link",
    }
    with pytest.raises(InputError) as caught:
        run(PARTS, *faults, on_event=pytest.fail)
    for problem, (fault, words) in zip(caught.value.problems, faults.items(), strict=True):
        assert fault in problem.key
        assert words in problem.message


def test_under_steady_loss_spare_copies_do_nearly_all_the_work():
    """The times are virtual. The first ask comes after 1/32 of the patience, and the rest follow quickly."""
    lossy = run(cast(mesh(20), 30), "loss:rate=0.2")
    assert lossy.outputs == run(cast(mesh(20), 30)).outputs
    assert lossy.seconds < 2
    assert lossy.counters["asked"] < 0.2 * 30 * 20 * 19


def test_a_repeat_that_overtakes_its_first_copy_is_no_loss():
    """At 5 % loss, three spare copies of a body are enough. Jitter must not call for more."""
    faults, bodies = ("loss:rate=0.05", "delay:ms=20,jitter_ms=10"), 30 * 20 * 19
    assert run(cast(mesh(20), 30), *faults).counters["resent"] < 4 * bodies


def test_a_spare_copy_is_not_taken_for_the_answer_to_an_ask():
    faults, bodies = ("loss:rate=0.2", "delay:ms=20,jitter_ms=10"), 30 * 20 * 19
    assert run(cast(mesh(20), 30), *faults).counters["asked"] < 0.2 * bodies
