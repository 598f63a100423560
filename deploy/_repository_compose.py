"""The docker-compose.yml at the root of the repository. `make compose` rewrites it."""

from peerwatt.deploy._compose import Source, compose_file
from peerwatt.deploy._plan import cast, with_bus
from peerwatt.protocol._record import BUS
from peerwatt.scenario._load import load_scenario

_CASE = "ieee37"


def text() -> str:
    return compose_file(
        with_bus(cast(load_scenario(_CASE)), BUS), Source(".", "deploy/Dockerfile", _CASE, "make compose")
    )


if __name__ == "__main__":
    print(text(), end="")
