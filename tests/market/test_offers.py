"""An offer means the same, packed or with a key for each field."""

import struct

import pytest
from detection_samples import attack, market

from peerwatt.agents._market import agent
from peerwatt.protocol._market.offers import keyed_body, offer_reader, packed_body
from peerwatt.protocol._market.proof import ProofNews
from peerwatt.protocol._market.reports import offer_statement, tag
from peerwatt.protocol._market.trading import Offer
from peerwatt.protocol._program import Violation


def floats(*values):
    return struct.pack(f"<{len(values)}d", *values)


NEWS = ProofNews(floats(3, 4, 1, 2), b"\0\1", b"", blind=False)
OFFER = Offer(floats(0.1, 0.2), b"\5\1", True, 1, b"s" * 64, NEWS, b"")
READ = offer_reader(2, True, 7)


def test_the_layout_is_the_pages():
    laid_out = floats(0.1, 0.2, 3, 4, 1, 2) + b"\0\1" + b"\1\0\0\0" + bytes([1 + 4 + 8]) + b"s" * 64 + b"\5\1"
    assert packed_body(OFFER) == {"offer": laid_out}


@pytest.mark.parametrize("body", [packed_body, keyed_body])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"signature": b"", "worst": -1, "rerouted": False, "objections": b"", "promise": None},
        {"promise": b"p" * 64},
        {"news": NEWS._replace(blind=True, shares=floats(*range(6)), drift=floats(1, 2))},
        {"news": NEWS._replace(shortage=floats(*range(12)))},
        {"news": None},
    ],
)
def test_it_is_read_as_it_was_written(body, changes):
    offer = OFFER._replace(**changes)
    read = offer_reader(2, bool(offer.news), 7)(body(offer))
    assert read == offer._replace(tag=tag(offer_statement(7, offer), offer.signature))


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"offer": packed_body(OFFER)["offer"][:-3]}, "shape"),
        ({"offer": "text" * 100}, "shape"),
        (packed_body(OFFER._replace(worst=2)), "shape"),
        (packed_body(OFFER) | {"promise": 1}, "shape"),
        (packed_body(OFFER) | {"shares": b"short"}, "shape"),
        (packed_body(OFFER._replace(marginal=floats(0, float("nan")))), "not_finite"),
        (packed_body(OFFER._replace(news=NEWS._replace(bounds=floats(0, 0, 0, -1e30)))), "not_finite"),
    ],
)
def test_a_malformed_one_is_refused(body, cause):
    with pytest.raises(Violation) as refusal:
        READ(body)
    assert refusal.value.cause == cause


def test_a_market_of_both_kinds_has_the_same_trades(tmp_path, monkeypatch):
    """Every second greeting does not say that its sender takes packed offers."""
    packed, body = attack(tmp_path, market(feeder=True)), agent.Hello.body
    greetings = iter([True, False] * 6)
    monkeypatch.setattr(
        agent.Hello, "body", lambda hello: body(hello if next(greetings) else hello._replace(extensions=()))
    )
    mixed = attack(tmp_path, market(feeder=True))
    assert (mixed.folder / "trades.csv").read_bytes() == (packed.folder / "trades.csv").read_bytes()
    assert mixed.summary["decisions"] == []
    assert mixed.summary["messages"]["bytes"] > packed.summary["messages"]["bytes"]
