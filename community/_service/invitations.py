"""An invitation is one line of text: where the host is, the host's key, and a key that is good for one use.

The owner dials in under that key, so no stranger ever gets as far as a question, and nobody but the holder
of the host's key can answer.
"""

import base64
import binascii
import hashlib
import secrets
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from peerwatt.community._files.market import is_address
from peerwatt.protocol._keys import Identity
from peerwatt.schema._errors import InputError, Problem

_PREFIX = "pw1-"
_KEY, _SEED, _CHECK = 32, 16, 3


@dataclass(frozen=True)
class Invitation:
    address: str
    host_key: str
    seed: bytes

    @classmethod
    def new(cls, address: str, host_key: str) -> Self:
        return cls(address, host_key.lower(), secrets.token_bytes(_SEED))

    @property
    def identity(self) -> Identity:
        return Identity.from_secret(hashlib.sha256(b"peerwatt/invitation" + self.seed).hexdigest())

    @property
    def code(self) -> str:
        """Letters and digits alone, so that no shell or messenger changes it."""
        raw = bytes.fromhex(self.host_key) + self.seed + self.address.encode()
        return _PREFIX + base64.b32encode(_check(raw) + raw).decode().rstrip("=").lower()

    @classmethod
    def parse(cls, code: str) -> Self:
        text = "".join(code.split()).lower().removeprefix(_PREFIX).upper()
        with suppress(binascii.Error, ValueError):
            whole = base64.b32decode(text + "=" * (-len(text) % 8))
            raw = whole[_CHECK:]
            if whole[:_CHECK] == _check(raw) and is_address(address := raw[_KEY + _SEED :].decode()):
                return cls(address, raw[:_KEY].hex(), raw[_KEY : _KEY + _SEED])
        remedy = f"Paste the whole line that begins with {_PREFIX}"
        raise InputError(Problem("", "--invite", "is cut short or mistyped", remedy))


def fingerprint(key: str) -> str:
    """Short enough to be read out."""
    digits = hashlib.sha256(bytes.fromhex(key)).hexdigest()
    return " ".join(digits[at : at + 4] for at in range(0, 24, 4))


def _check(raw: bytes) -> bytes:
    return hashlib.sha256(raw).digest()[:_CHECK]
