"""On a process's PYTHONPATH, this keeps all that it receives, decrypted, in the folder $TAP."""

import os
import pickle
from pathlib import Path

from peerwatt.protocol import _codec
from peerwatt.protocol._bus import desk


def tapped(function):
    def tap(*arguments):
        decoded = function(*arguments)
        with (Path(os.environ["TAP"]) / str(os.getpid())).open("ab") as file:
            pickle.dump(decoded, file)
        return decoded

    return tap


usual_body = _codec.Codec.usual_body
_codec.Codec.usual_body = lambda *given: tapped(usual_body(*given))
_codec.Codec.decode, desk.unpacked = tapped(_codec.Codec.decode), tapped(desk.unpacked)
