"""The judge on made-up reports."""

from dataclasses import replace

import msgpack
import numpy as np
import pytest
from detection_samples import market

from peerwatt.coordinator._market.judge import Judge
from peerwatt.coordinator._market.rules import EXCUSES, PublicBrief
from peerwatt.coordinator._market.suspicion import spread_of
from peerwatt.deploy._plan import cast
from peerwatt.protocol._keys import Identity, RunNotary
from peerwatt.protocol._market import columns as column
from peerwatt.protocol._market.reports import LinkReport, SignedBytes, offer_statement, read_report, tag
from peerwatt.protocol._market.trading import Offer
from peerwatt.protocol._program import Context, Violation

IDS = ("home", "mill", "shop", "farm")
KEYS = {id: Identity.generate() for id in (*IDS, "supervisor")}
NOTARIES = {id: RunNotary("run", key, lambda id: KEYS[id].public) for id, key in KEYS.items()}


class Court:
    def __init__(self, **detection):
        part, self.events, self.round = cast(market(**detection))[-1], [], 0
        context = Context(part.id, part.peers, part.data, NOTARIES[part.id], self._log, 0)
        self.judge = Judge(context, PublicBrief.model_validate(part.data))

    def _log(self, event, /, **fields):
        self.events.append(fields)

    def hear(self, ends, change=lambda id, report: report):
        """`ends[i, j]` is i's end of its link to j, of which both give the same account. NaN is no link."""
        self.round += 1
        reports = {}
        for at, id in enumerate(IDS):
            linked = [j for j in range(4) if j != at and not np.isnan(ends[at, j, 0])]
            figures = np.array([ends[at, linked], ends[linked, at]])
            report = change(id, LinkReport(self.round, tuple(IDS[j] for j in linked), figures))
            reports[id] = report.sign(id, NOTARIES[id])
        return self.judge.hear(reports, self.round + 3)


def quiet():
    return np.zeros((4, 4, column.COLUMNS))


def test_the_distribution_is_the_left_eigenvector_of_the_papers_matrix():
    court, ends, average = Court(rule="paper"), quiet(), 0
    for msd in np.random.default_rng(0).random((3, 4, 4)) ** 4:
        ends[:, :, column.MSD] = msd = (msd + msd.T) * (1 - np.eye(4))
        average = 0.3 * msd + 0.7 * average
        court.hear(ends)
    values, vectors = np.linalg.eig((average / average.sum(axis=1, keepdims=True)).T)
    stationary = vectors[:, values.real.argmax()].real
    found = list(court.events[-1]["distribution"].values())
    assert found == pytest.approx(stationary / stationary.sum(), abs=1e-3)


def test_no_disagreement_and_a_graph_in_two_parts():
    court, ends = Court(rule="paper"), quiet()
    ends[:2, 2:] = ends[2:, :2] = np.nan
    assert not court.hear(ends).acts
    assert (court.events[-1]["spread"], set(court.events[-1]["distribution"].values())) == (0, {0.25})
    ends[0, 1, column.MSD] = ends[1, 0, column.MSD] = 1e-20
    court.hear(ends)
    assert list(court.events[-1]["distribution"].values()) == [0.5, 0.5, 0, 0]


def stirring(size):
    """The mill and the shop answer the others backwards, and claim that their own link makes up for it."""
    ends = quiet()
    ends[:, :, [column.PRICE_MOVE, column.PRICE_GAP]], ends[:, :, column.POWER_MOVE] = 0.01, size**2
    ends[1:3, :, column.SLOPE] = -0.1 * size
    ends[1, 2, column.SLOPE] = ends[2, 1, column.SLOPE] = 1e25
    return ends


@pytest.mark.parametrize("size", [1e-3, 1e3])
def test_two_that_still_stir_up_the_market_after_an_alarm_are_excluded_without_blame(size):
    court = Court(mode="watch")
    for _ in range(22):
        court.hear(stirring(size))
    assert [(one.round, one.action, *one.parties) for one in court.judge.decisions] == [
        (13, "alarm", "mill", "shop"),
        (13, "cut", "mill", "shop"),
        (23, "exclude", "mill"),
        (23, "exclude", "shop"),
    ]


def test_a_stir_that_is_too_small_to_explain_the_residuals_raises_no_alarm():
    court, ends = Court(), stirring(1e3)
    ends[:, :, column.PRICE_MOVE] *= 1e-10
    ends[:, :, column.SLOPE] *= 1e-5
    assert not any(court.hear(ends).acts for _ in range(30))


def test_a_stir_that_dies_away_raises_no_alarm():
    court = Court()
    assert not any(court.hear(stirring(0.7**round)).acts for round in range(30))
    assert court.events[1]["spread"] > 0.5 > court.events[-1]["spread"]


@pytest.mark.parametrize("agents", [3, 37, 1000])
def test_the_spread_of_one_bad_link_is_one_at_any_size(agents):
    assert spread_of(np.r_[0.5, 0.5, np.zeros(agents - 2)]) == pytest.approx(1)


def test_a_link_is_cut_only_if_its_mismatches_fall_within_the_window():
    def lie(id, report):
        report.figures[0, 0, column.MSD] += id == "mill"
        return report

    court = Court()
    for round in range(1, 47):
        assert not court.hear(quiet(), *[lie] * (round % 15 == 0)).acts
    verdict = court.hear(quiet(), lie)
    assert (verdict.cut, verdict.out) == ([("mill", "home")], {})


def test_the_word_of_all_its_partners_does_not_expel_an_agent():
    def frame(id, report):
        if id != "mill":
            report.figures[1, report.partners.index("mill"), [column.SLOPE, column.TAG]] = -1, IDS.index(id)
        return report

    court = Court()
    assert not any(court.hear(quiet(), frame).out for _ in range(40))
    assert [one.action for one in court.judge.decisions] == ["cut"] * 3


def test_too_many_excuses_in_one_window_exclude_without_blame():
    court, ends = Court(), quiet()
    ends[1, 0, column.SLOPE] = -1
    verdicts = [court.hear(ends, lambda _, one: replace(one, excuse=True)) for _ in range(EXCUSES + 4)]
    assert [verdict.out for verdict in verdicts] == [{}] * (EXCUSES + 3) + [{"mill": "excluded"}]


def test_excuses_never_run_out_over_a_long_market():
    court = Court()
    for round in range(300):
        ends = quiet()
        ends[1, 0, column.SLOPE] = -(round % 30 < EXCUSES)
        assert not court.hear(ends, lambda _, one: replace(one, excuse=True)).acts


@pytest.mark.parametrize(
    ("signer", "price", "round", "proves"),
    [
        ("mill", b"odd", 1, True),
        ("shop", b"odd", 1, False),
        ("mill", b"true", 1, False),
        ("mill", b"odd", 9, False),
    ],
)
def test_an_exhibit_counts_only_if_the_accused_signed_it_and_denies_it(signer, price, round, proves):
    true, shown = (
        offer_statement(1, Offer(b"true", b"", False)),
        offer_statement(round, Offer(price, b"", False)),
    )
    court, ends = Court(), quiet()
    ends[1, :, column.TAG] = tag(true, NOTARIES["mill"].sign(true))
    court.hear(ends)
    exhibits = (SignedBytes("mill", shown, NOTARIES[signer].sign(shown)),)
    verdict = court.hear(ends, lambda id, one: replace(one, exhibits=exhibits * (id == "shop")))
    assert verdict.out == ({"mill": "expelled"} if proves else {})


@pytest.mark.parametrize(
    "flaw",
    [
        {"round": 2},
        {"partners": ["nobody"]},
        {"partners": ["mill"]},
        {"figures": b""},
        {"figures": np.full(2 * column.COLUMNS, np.nan).tobytes()},
        {"exhibits": [["home", "text", b""]]},
    ],
)
def test_a_malformed_report_is_rejected(flaw):
    report = LinkReport(1, ("home",), np.zeros((2, 1, column.COLUMNS))).sign("mill", NOTARIES["mill"])
    body = report.body()
    assert read_report(body, "mill", 1, IDS).partners == ("home",)
    with pytest.raises(Violation):
        read_report({**body, "report": msgpack.packb(msgpack.unpackb(body["report"]) | flaw)}, "mill", 1, IDS)
