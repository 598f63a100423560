"""A participant's keys. One secret seed gives its Ed25519 pair, and its CURVE pair is converted from that.

So a participant has a single public key, written as 64 hexadecimal digits.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Self

from nacl.exceptions import CryptoError
from nacl.signing import SigningKey, VerifyKey


@dataclass(frozen=True)
class Identity:
    key: SigningKey = field(repr=False)

    @classmethod
    def generate(cls) -> Self:
        return cls(SigningKey.generate())

    @classmethod
    def from_secret(cls, secret: str) -> Self:
        """Raises `ValueError` unless `secret` is 64 hexadecimal digits."""
        return cls(SigningKey(bytes.fromhex(secret)))

    @property
    def secret(self) -> str:
        return bytes(self.key).hex()

    @property
    def public(self) -> str:
        return bytes(self.key.verify_key).hex()

    @cached_property
    def curve_secret(self) -> bytes:
        return bytes(self.key.to_curve25519_private_key())

    @cached_property
    def curve_public(self) -> bytes:
        return curve_public(self.public)


@lru_cache(maxsize=8192)
def curve_public(public: str) -> bytes:
    """The CURVE form of a public key. Raises `ValueError` if it is no key."""
    try:
        return bytes(VerifyKey(bytes.fromhex(public)).to_curve25519_public_key())
    except (CryptoError, ValueError):
        raise ValueError("not an Ed25519 public key in 64 hexadecimal digits") from None


def verify_signature(run_id: str, verify_key_hex: str, statement: bytes, signature: bytes) -> bool:
    try:
        VerifyKey(bytes.fromhex(verify_key_hex)).verify(_bound(run_id, statement), signature)
    except (CryptoError, ValueError, TypeError):
        return False
    return True


def _bound(run_id: str, statement: bytes) -> bytes:
    return b"peerwatt/1\0" + run_id.encode() + b"\0" + statement


@dataclass(frozen=True)
class RunNotary:
    run_id: str
    identity: Identity
    public_key: Callable[[str], str | None]
    """Looks up any participant of the run."""

    def sign(self, statement: bytes) -> bytes:
        return self.identity.key.sign(_bound(self.run_id, statement)).signature

    def vouch(self, statement: bytes) -> bytes:
        return self.sign(statement)

    def verify(self, signer: str, statement: bytes, signature: bytes) -> bool:
        key = self.public_key(signer)
        return key is not None and verify_signature(self.run_id, key, statement, signature)
