"""Closing the market: each link's trade counts only once both ends have signed the same numbers."""

from collections.abc import Generator, Mapping
from dataclasses import dataclass
from typing import Any

from peerwatt.agents._market.link_step import LinkState, LinkTerms
from peerwatt.agents._market.links import final_prices
from peerwatt.agents._market.local import Plan
from peerwatt.protocol._market import Close, trade_statement
from peerwatt.protocol._program import Context, Exchange, Floats, Inbox, Reader, Step


@dataclass(frozen=True)
class Checkpoint:
    """Where an agent stood after a round. Agreement comes some rounds later, and closes on that round."""

    round: int
    partners: tuple[str, ...]
    link_terms: LinkTerms
    state: LinkState
    plan: Plan
    network_price: Floats
    settled: bool


def settle(
    context: Context,
    checkpoint: Checkpoint,
    rounds: range,
    tariffs: Mapping[str, tuple[Floats, Floats] | None],
    reader: Reader,
    partners: tuple[str, ...],
) -> Generator[Step, Inbox, dict[str, Any]]:
    """Swaps signatures with each of `partners`, who may learn of the agreement within `rounds`."""
    trades, statements = {}, {}
    for row, partner in enumerate(checkpoint.partners):
        state = checkpoint.state.rows([row])
        kw, price = (
            state.trade[0],
            final_prices(state, checkpoint.link_terms.rows([row]), tariffs[partner])[0],
        )
        statements[partner] = trade_statement(context.id, partner, kw, price)
        trades[partner] = {"kw": kw.tolist(), "price": price.tolist(), "signatures": {}}

    pending = {
        partner: Close(checkpoint.round, context.notary.sign(statements[partner])) for partner in partners
    }
    for round in rounds:
        if not pending:
            break
        send = {partner: close.body() for partner, close in pending.items()}
        inbox = yield Exchange(round, send, dict.fromkeys(pending, reader))
        for partner in inbox.lost:
            del pending[partner]
        for partner, theirs in inbox.bodies.items():
            if isinstance(theirs, Close):
                ours = pending.pop(partner)
                if context.notary.verify(partner, statements[partner], theirs.signature):
                    trades[partner]["signatures"] = {
                        context.id: ours.signature.hex(),
                        partner: theirs.signature.hex(),
                    }
    return {
        "trades": {partner: trade for partner, trade in trades.items() if trade["signatures"]},
        "unsigned": [
            partner for partner, trade in trades.items() if not trade["signatures"] and any(trade["kw"])
        ],
    }
