"""Seals frames from end to end, with AES-GCM under a key for each run, link and direction."""

import hashlib
import itertools
import os
from collections.abc import Iterable, Mapping

import msgpack
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from nacl.bindings import crypto_scalarmult

from peerwatt.protocol._keys import Identity, curve_public

_NONCE = 12


class Seals:
    def __init__(self, run_id: str, id: str, identity: Identity, peers: Mapping[str, str]) -> None:
        """`peers` has their public keys."""
        self._to: dict[str, AESGCM] = {}
        self._from: dict[str, AESGCM] = {}
        for peer, key in peers.items():
            shared = crypto_scalarmult(identity.curve_secret, curve_public(key))
            self._to[peer], self._from[peer] = _key(shared, run_id, id, peer), _key(shared, run_id, peer, id)
        # A restarted process has the same keys, so it counts on from a new random start.
        self._nonces = itertools.count(int.from_bytes(os.urandom(_NONCE)) >> 1)

    def seal(self, peer: str, frame: bytes) -> bytes:
        return self.seal_for([peer], frame)[0]

    def seal_for(self, peers: Iterable[str], frame: bytes) -> list[bytes]:
        """A box for each of these different peers. Their keys differ, so one nonce serves all."""
        nonce, to = next(self._nonces).to_bytes(_NONCE), self._to
        return [nonce + to[peer].encrypt(nonce, frame, None) for peer in peers]

    def open(self, peer: str, box: bytes) -> bytes | None:
        """None unless this peer sealed exactly this for us."""
        try:
            return self._from[peer].decrypt(box[:_NONCE], box[_NONCE:], None)
        except (InvalidTag, KeyError, ValueError):
            return None


def _key(shared: bytes, run_id: str, sender: str, recipient: str) -> AESGCM:
    purpose = msgpack.packb(["peerwatt/seal", run_id, sender, recipient])
    return AESGCM(hashlib.blake2b(purpose, key=shared, digest_size=32).digest())
