"""A generator that joins a market, written from docs/protocol.md alone.

    python examples/generator_agent.py DIR/participants/NAME

It imports nothing from peerwatt. It is the least that works: one generator, a network manager and no
retailer, the default algorithm and stopping rule, and no lost messages or partners. It takes part in the
proof, with partners that have devices and do so too. It makes no promises, and uses the bus if there is one.
"""

import hashlib
import json
import os
import sys
import zlib
from pathlib import Path

import msgpack
import numpy as np
import zmq
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from nacl.bindings import crypto_scalarmult
from nacl.signing import SigningKey, VerifyKey


def curve(public_key):
    return bytes(VerifyKey(bytes.fromhex(public_key)).to_curve25519_public_key())


def dial(context, kind, contact, node, secret):
    socket = context.socket(kind)
    socket.curve_serverkey, socket.curve_publickey = curve(contact["public_key"]), curve(node["public_key"])
    socket.curve_secretkey, socket.rcvtimeo = secret, int(1000 * node["start_patience_s"])
    socket.connect(contact["address"])
    return socket


class Direct:
    """It listens, and dials each peer."""

    def __init__(self, context, node, secret):
        self.pull = context.socket(zmq.PULL)
        self.pull.curve_server, self.pull.curve_secretkey = True, secret
        self.pull.rcvtimeo = int(1000 * node["start_patience_s"])
        self.pull.bind(node["listen"])
        self.pushes = {id: dial(context, zmq.PUSH, peer, node, secret) for id, peer in node["peers"].items()}

    def send(self, peer, frame):
        self.pushes[peer].send(frame)

    def receive(self):
        return [self.pull.recv()]

    def close(self):
        pass


class Bus:
    """It dials only the bus, and seals each frame for its recipient. It asks for nothing to be held back."""

    def __init__(self, context, node, secret):
        self.node, self.secret, self.life = node, secret, os.urandom(8)
        self.socket = dial(context, zmq.DEALER, node["bus"], node, secret)

    def cipher(self, peer, sender, recipient):
        shared = crypto_scalarmult(self.secret, curve(self.node["peers"][peer]["public_key"]))
        purpose = msgpack.packb(["peerwatt/seal", self.node["run_id"], sender, recipient])
        return AESGCM(hashlib.blake2b(purpose, key=shared, digest_size=32).digest())

    def send(self, peer, frame):
        nonce = os.urandom(12)
        box = nonce + self.cipher(peer, self.node["id"], peer).encrypt(nonce, frame, None)
        self.socket.send(msgpack.packb([1, self.life, [[peer, -1, box]], -1, [], 0.0, False]))

    def receive(self):
        parcels = msgpack.unpackb(self.socket.recv())
        return [self.cipher(id, id, self.node["id"]).decrypt(box[:12], box[12:], None) for id, box in parcels]

    def close(self):
        self.socket.send(msgpack.packb([1, self.life, [], -1, [], 0.0, True]))


class Post:
    """Frames, keys and rounds."""

    def __init__(self, home):
        self.node = node = json.loads((home / "node.json").read_text())
        self.key = SigningKey(bytes.fromhex((home / "secret.key").read_text()))
        self.keys = {id: VerifyKey(bytes.fromhex(peer["public_key"])) for id, peer in node["peers"].items()}
        self.context, self.inbox, self.last = zmq.Context(), {}, {}
        secret = bytes(self.key.to_curve25519_private_key())
        self.transport = (Bus if "bus" in node else Direct)(self.context, node, secret)

    def send(self, peer, round, body, kind="data"):
        payload = msgpack.packb([1, self.node["run_id"], self.node["id"], kind, round, body])
        self.transport.send(peer, payload + zlib.crc32(payload).to_bytes(4, "little"))
        self.last[peer] = round

    def receive(self, peer, round):
        while (peer, round) not in self.inbox:
            for frame in self.transport.receive():
                _, _, sender, kind, at, body = msgpack.unpackb(frame[:-4])
                if kind in ("data", "resend"):
                    self.inbox[sender, at] = body
        return self.inbox.pop((peer, round))

    def leave(self, peer):
        self.send(peer, self.last.get(peer, -1), {"heard": False}, "gone")

    def bound(self, statement):
        return b"peerwatt/1\0" + self.node["run_id"].encode() + b"\0" + statement


class Link:
    """The state that both ends of a link hold. The order of the arithmetic matters."""

    def __init__(self, listed, hello, partners, terms):
        self.terms, self.costs, self.rounds = terms, (listed["cost"], hello["cost"]), 0
        self.tie_break, self.weight = 30 * terms["tie_break"], hello["proof_weight"]
        self.own = self.their = self.anchor = self.price = np.array(terms["start_price"])
        self.z = self.old_z = self.move = np.zeros(terms["intervals"])
        self.floor = 0.3 * terms["power_scale"] / ((partners + hello["partners"]) / 2)
        self.size, self.stiffness, self.calm = 2 * self.floor, 8.0, 0
        self.firmness = np.cumprod([1.0] * 23 + [1.145] * 37)
        self.rho = self.wanted(np.maximum(abs(self.price) / 2, terms["price_scale"]))

    def wanted(self, level):
        return 0.05 * level * self.stiffness * self.firmness[self.calm] / (self.size + self.floor)

    def step(self, own_marginal, offer):
        z, rho, their_marginal = self.z, self.rho, unpacked(offer["marginal"])
        self.marginal, self.bounds = their_marginal, unpacked(offer["bounds"]).reshape(2, -1)
        own_offer, their_offer = z + (self.own - own_marginal) / rho, -z + (self.their - their_marginal) / rho
        own = z + 1.5 * (own_offer - z) - self.own / rho
        their = -z + 1.5 * (their_offer + z) - self.their / rho
        middle, shrink = (own - their) / 2, (self.costs[0] + self.costs[1] + self.tie_break) / (2 * rho)
        self.z = np.maximum(middle - shrink, 0) - np.maximum(-middle - shrink, 0)
        self.own, self.their = rho * (self.z - own), rho * (-self.z - their)
        least, resells = self.terms["tie_break"], np.frombuffer(offer["resells"], bool)
        risen = np.minimum(1.1 * np.maximum(self.tie_break, least), 30 * least)
        self.tie_break, self.rounds = np.where(resells, risen, 0.88 * self.tie_break), self.rounds + 1
        if self.rounds % 2 == 0:
            self.adapt((self.own + self.their) / 2)

    def adapt(self, price):
        terms, stiffness, age = self.terms, self.stiffness, self.rounds / 50
        level = np.maximum(abs(price) / 2, terms["price_scale"])
        moved = abs(price - self.anchor) > 0.01 * (1 + age * age / 4) * level
        self.anchor = np.where(moved, price, self.anchor)
        self.calm = np.where(moved, self.calm * 4 // 5, np.minimum(self.calm + 1, 59))
        move, drift = price - self.price, self.rho * abs(self.z - self.old_z)
        allowed = np.minimum(terms["price_tolerance"] * level, terms["most_price_gap"] or np.inf)
        creeping = (abs(move) > 3 * drift + 1e-6 * level) & (move * self.move > 0)
        drifting = (drift > 3 * abs(move)) & (drift > 2.5 * allowed)
        softer = np.maximum(stiffness / 1.3, 0.05 / self.firmness[self.calm])
        eased = np.where(drifting, softer, stiffness / np.sqrt(np.sqrt(np.sqrt(stiffness))))
        self.stiffness = np.where(creeping, np.minimum(stiffness * 1.3, 300), eased)
        self.size = self.size + 0.6 * (abs(self.z) - self.size)
        self.old_z, self.price, self.move = self.z, price, move
        reach = 1 + 2 / (1 + age * age)
        self.rho = np.minimum(np.maximum(self.wanted(level), self.rho / reach), self.rho * reach)

    def trade(self):
        seller, buyer = np.where(self.z > 0, *self.costs), np.where(self.z > 0, *self.costs[::-1])
        return self.z, np.where(self.z != 0, (self.own + self.their) / 2 + (seller - buyer) / 2, 0.0)


def pull(excesses, weights, own_weight):
    """The largest excess that partners of over a quarter of all the weight reach, or 0."""
    behind = 0
    for excess, weight in sorted(zip(excesses, weights, strict=True), reverse=True):
        behind += weight
        if behind > (own_weight + sum(weights)) / 4:
            return max(excess, 0)
    return 0


class Proof:
    """The proof's prices, and our share at those."""

    def __init__(self, data):
        self.terms, self.floor, self.unit = data["terms"], data["floor"], data["agent"]["generator"][0]
        self.weight = 2.0 ** round(np.log2(self.unit["max_kw"]))
        self.bounds = np.zeros((2, self.terms["intervals"]))
        self.prices = self.network_price = None

    def step(self, round, links, marginal, network_price):
        costs = np.array([[sum(link.costs)] for link in links])
        if (round - 1) % self.terms["proof"]["cycle"]:
            high, low = np.stack([link.bounds for link in links], axis=1)
            high, low = np.vstack([self.bounds[0], high + costs]), np.vstack([self.bounds[1], low - costs])
            self.bounds = np.array([high.min(0), low.max(0)])
            return
        own, theirs = self.bounds.mean(0), np.array([link.bounds.mean(0) for link in links])
        holds = round > 1 and (abs(theirs - own) <= costs + 1e-12 * self.terms["price_scale"]).all()
        self.prices = (own, theirs, self.network_price) if holds else None
        rise = np.array([link.marginal for link in links]) - marginal
        weights = [link.weight for link in links]
        up, down = ([pull(one, weights, self.weight) for one in (way - costs).T] for way in (rise, -rise))
        self.bounds, self.network_price = np.array([marginal + up - down] * 2), network_price

    def share(self, links, kw):
        if self.prices is None:
            return None
        (own, theirs, network), hours = self.prices, self.terms["proof"]["hours"]
        quadratic, linear = self.unit["cost_quadratic"], self.unit["cost_linear"] + network - own
        best = np.clip(-linear / (2 * quadratic), 0, self.unit["max_kw"])
        least, planned = (hours * x @ (quadratic * x + linear) for x in (best, kw))
        z, costs = np.array([link.z for link in links]), np.array([[sum(link.costs)] for link in links])
        regret = abs(planned + hours * abs(own) @ abs(z.sum(0) - kw) - least)
        regret += max(hours * (costs * abs(z) - (theirs - own) * z).sum() / 2, 0)
        money = hours * sum(abs(link.z) @ abs(link.own + link.their) for link in links) / 4
        return [regret, 0.0, self.floor - least - regret, self.floor + money]  # Alone, it would pay nothing.


def unpacked(values):
    return np.frombuffer(values, "<f8")


def packed(values):
    return (np.asarray(values, "<f8") + 0.0).tobytes()


def trade(post, data):
    """Returns the round of the agreement, its links, and the output, prices and share that it closes on."""
    terms, manager, unit = data["terms"], data["terms"]["manager"], data["agent"]["generator"][0]
    proof = Proof(data)
    hello = {"partners": len(data["links"]), "proof_weight": proof.weight}
    for link in data["links"]:
        post.send(link["partner"], 0, {"cost": link["cost"], **hello})
    post.send(manager, 0, {})
    links = {
        link["partner"]: Link(link, post.receive(link["partner"], 0), len(data["links"]), terms)
        for link in data["links"]
    }
    answer, settled, kw, last_marginal, share = post.receive(manager, 0), False, None, None, None
    for round in range(1, terms["max_rounds"] + 1):
        price, penalty, target = unpacked(answer["terms"]).reshape(3, -1, 2)
        total = sum(link.z + link.own / link.rho for link in links.values())
        softness = sum(1 / link.rho for link in links.values())
        slope = total / softness - price[:, 0] + (penalty * target)[:, 0] - unit["cost_linear"]
        planned = np.clip(
            slope / (2 * unit["cost_quadratic"] + 1 / softness + penalty[:, 0]), 0, unit["max_kw"]
        )
        marginal = (total - planned) / softness
        told = {"injection": packed(np.c_[planned, 0 * planned]), "objects": not settled}
        post.send(manager, round, told | {"share": packed(share) if share and settled else b""})
        offer = {"marginal": packed(marginal), "objections": bytes([6 + (not settled)]), "rerouted": False}
        offer |= {"bounds": packed(proof.bounds), "resells": bytes(len(marginal)), "blind": False}
        for partner in links:
            post.send(partner, round, offer)
        answer = post.receive(manager, round)
        if answer["agreed"]:
            return round, links, kw, last_marginal, price, share
        for partner, link in links.items():
            link.step(marginal, post.receive(partner, round))
        proof.step(round, links.values(), marginal, unpacked(answer["terms"]).reshape(3, -1, 2)[0, :, 0])
        kw, last_marginal, share = planned, marginal, proof.share(links.values(), planned)
        imbalance = abs(kw - sum(link.z for link in links.values())).max()
        settled = bool(imbalance <= terms["tolerance"] * min(unit["max_kw"], terms["power_scale"]))
    raise SystemExit("no agreement")


def close(post, round, links):
    me, trades = post.node["id"], {}
    for partner, link in links.items():
        kw, price = link.trade()
        ends = [me, partner, packed(kw)] if me.encode() < partner.encode() else [partner, me, packed(-kw)]
        statement = post.bound(msgpack.packb(["trade", *ends, packed(price)]))
        ours = post.key.sign(statement).signature
        post.send(partner, round + 1, {"close": round - 1, "signature": ours})
        theirs = post.receive(partner, round + 1)["signature"]
        post.keys[partner].verify(statement, theirs)
        signatures = {me: ours.hex(), partner: theirs.hex()}
        trades[partner] = {"kw": kw.tolist(), "price": price.tolist(), "signatures": signatures}
    return trades


def main(home):
    post, data = Post(home), json.loads((home / "data.json").read_text())["data"]
    if "supervisor" in post.keys:
        post.leave("supervisor")
    round, links, kw, marginal, network_price, share = trade(post, data)
    trades, unit, nothing = close(post, round, links), data["agent"]["generator"][0], [0.0] * len(kw)
    cost = data["horizon"]["minutes"] / 60 * float(kw @ (unit["cost_quadratic"] * kw + unit["cost_linear"]))
    device = {"cost": cost, "columns": {"p_kw": kw.tolist(), "q_kvar": nothing, "output_kw": kw.tolist()}}
    output = {"status": "closed", "rounds": round, "lost": {}, "trades": trades, "unsigned": []}
    output |= {"plan": {"devices": {"generator_0": device}, "grid_kw": nothing}}
    idle = {"cost": 0.0, "columns": dict.fromkeys(device["columns"], nothing)}
    output |= {"alone": {"devices": {"generator_0": idle}, "grid_kw": nothing}}
    output |= {"network_price": network_price.tolist(), "marginal_price": marginal.tolist(), "share": share}
    closing = msgpack.packb(["closing", round, packed(share or []), packed(marginal)])
    output |= {"signature": post.key.sign(post.bound(closing)).signature.hex()}
    record = {"format_version": 1} | {key: post.node[key] for key in ("run_id", "id", "role")}
    record |= {"pid": None, "output": output, "error": "", "counters": {}}
    (home / "record.json").write_text(json.dumps(record))
    for peer in post.keys:
        post.leave(peer)
    post.transport.close()
    post.context.destroy(linger=2000)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
