"""Each neighbour tells the others what it draws, and hands back the sum."""

from functools import partial

from peerwatt.protocol._fields import pack_floats, read_floats
from peerwatt.protocol._program import Exchange
from peerwatt.scenario._toy.schema import Neighbour
from peerwatt.schema._values import Horizon, Record


class Brief(Record):
    agent: Neighbour
    horizon: Horizon


class Total(Record):
    kw: list[float]


def run(context):
    brief = Brief.model_validate(context.data)
    own = -brief.agent.idle_injection(brief.horizon)[:, 0]
    send = {peer: {"kw": pack_floats(own)} for peer in context.peers}
    inbox = yield Exchange(1, send, dict.fromkeys(send, partial(read_floats, name="kw", count=len(own))))
    return Total(kw=sum(inbox.bodies.values(), own).tolist()).plain()
