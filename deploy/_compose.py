"""The text of a compose file and of a Swarm stack.

An id reaches these files only as a safe name, or inside a quoted fault.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from peerwatt import __version__
from peerwatt.deploy._files import DATA, NODE, ROSTER, SECRET
from peerwatt.outcome._text import safe_name
from peerwatt.protocol._program import Part
from peerwatt.protocol._record import BUS

COMPOSE = "docker-compose.yml"
STACK = "docker-stack.yml"
PORT = 7400
PARTICIPANT_UID = 10001
READER_UID = 10002
"""`merge` and `watch` run as this user, who cannot read a participant's key, data or journal."""

_RESERVED = ("init", "merge", "watch", "market", "localhost")
_NOT_TEXT = ("yes", "no", "on", "off", "true", "false", "null")
"""To YAML 1.1. One letter would be a Windows drive in a volume's `name:/path`."""


@dataclass(frozen=True)
class Source:
    """Where a compose file finds the image's source and the scenario."""

    context: str
    dockerfile: str
    case: str | None
    """A built-in case, or None for the folder `scenario` beside the file."""
    written_by: str
    tag: str = __version__
    base: str = "python:3.11-slim"
    """Its Python must be able to install the versions that the context pins."""

    @property
    def image(self) -> str:
        return f"${{PEERWATT_IMAGE:-peerwatt:{self.tag}}}"


PROVISIONED = Source("image", "Dockerfile", None, "peerwatt provision")


def service_name(part: Part) -> str:
    name = safe_name(part.id)
    taken = (
        name in (*_RESERVED, *_NOT_TEXT) or len(name) == 1 or name.startswith("agent-") or name[0].isdigit()
    )
    return f"agent-{name}" if part.role == "agent" or taken else name


def service_addresses(parts: Sequence[Part]) -> dict[str, str]:
    return {part.id: f"tcp://{service_name(part)}:{PORT}" for part in parts}


def quoted(text: str) -> str:
    """A YAML string that compose does not interpolate."""
    body = json.dumps(text.replace("$", "$$"), ensure_ascii=False)
    return "".join(char if char.isprintable() else f"\\U{ord(char):08x}" for char in body)


def compose_file(parts: Sequence[Part], source: Source, *, seed: int = 0, faults: Sequence[str] = ()) -> str:
    services = {service_name(part): safe_name(part.id) for part in parts}
    options = [*([f"--seed={seed}"] if seed else []), *(f"--fault={fault}" for fault in faults)]
    options += ["--transport=bus"] * any(part.role == BUS for part in parts)
    command = ["provision", source.case or "/scenario", "/market", "--into-volumes", *options]
    return _COMPOSE.format(
        source=source,
        image=source.image,
        reader=READER_UID,
        command=", ".join(map(quoted, command)),
        scenario="" if source.case else "      - ./scenario:/scenario:ro\n",
        writable=_mounts(services, ""),
        readable=_mounts(services, ":ro"),
        participants="\n".join(map(_compose_service, parts)),
        volumes="\n".join(f"  {service}:" for service in services),
    )


def _compose_service(part: Part) -> str:
    name, again = service_name(part), ', restart: "on-failure:3"' * (part.role == BUS)
    return f'  {name}: {{<<: *participant, volumes: ["{name}:/node"]{again}}}'


def _mounts(services: Mapping[str, str], mode: str) -> str:
    return "\n".join(f"      - {s}:/market/participants/{name}{mode}" for s, name in services.items())


_COMPOSE = """\
# Written by `{source.written_by}`. `docker-compose up` clears the market and leaves a folder in results/.
#   PEERWATT_OPTIONS  faults, seed and settings, as in "--fault loss:rate=0.2 --seed 3"
#   PEERWATT_BASE     the base image, where {source.base} cannot be pulled
# `docker-compose --profile watch up` also serves a live view on http://127.0.0.1:8765.

x-confined: &confined
  image: {image}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-after-init: &after-init
  <<: *confined
  pull_policy: never
  depends_on:
    init: {{condition: service_completed_successfully}}

x-participant: &participant
  <<: *after-init
  command: [node, /node, --quiet]
  # Each container holds its own copy of the libraries, and their docstrings are 5 MB of it.
  environment: {{PYTHONOPTIMIZE: "2", PYDANTIC_DISABLE_PLUGINS: __all__}}
  networks: [market]
  # A stopped peer's name is not to be asked of a server outside, and should fail soon.
  dns: [127.0.0.1]
  dns_search: ["."]
  dns_opt: ["timeout:2", "attempts:1"]

services:
  # Makes fresh keys and fills each participant's volume. It is root only to hand the files to their
  # owners, has no network, and has exited before any participant starts.
  init:
    <<: *confined
    build:
      context: {source.context}
      dockerfile: {source.dockerfile}
      args:
        BASE: ${{PEERWATT_BASE:-{source.base}}}
    user: "0"
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER, FSETID]
    network_mode: none
    command: [{command}]
    environment:
      PEERWATT_OPTIONS: ${{PEERWATT_OPTIONS:-}}
    volumes:
      - ./docker-compose.yml:/owner:ro
      - ./results:/results
{scenario}      - market:/market
{writable}

{participants}

  # Follows the run, then writes the result and prints its summary. As another user than the
  # participants, it can read their events and records, but not their keys, data or journals.
  merge:
    <<: *after-init
    user: "{reader}:{reader}"
    network_mode: none
    command: [merge, /market, --wait]
    volumes: &outputs
      - ./results:/results
      - market:/market:ro
{readable}

  watch:
    <<: *after-init
    profiles: [watch]
    user: "10003:10003"
    command: [watch, /market, --host, 0.0.0.0, --port, "8765"]
    networks: [watch]
    ports: ["127.0.0.1:${{PEERWATT_WATCH_PORT:-8765}}:8765"]
    volumes: *outputs

networks:
  market: {{internal: true}}
  watch:

volumes:
  market:
{volumes}
"""


def stack_file(parts: Sequence[Part], source: Source) -> str:
    """Each participant's files are Swarm secrets, and its record comes back through its log."""
    services = {service_name(part): safe_name(part.id) for part in parts}
    return _STACK.format(
        image=source.image,
        services="\n".join(line for service in services for line in _stack_service(service)),
        volumes="\n".join(f"  {service}:" for service in services),
        secrets="\n".join(
            f"  {_secret(service, file)}: {{file: participants/{name}/{file}}}"
            for service, name in services.items()
            for file in (NODE, DATA, SECRET)
        ),
    )


def _secret(service: str, file: str) -> str:
    return f"{service}.{file.partition('.')[0]}"


def _stack_service(service: str) -> Iterator[str]:
    yield from (f"  {service}:", "    <<: *participant", f'    volumes: ["{service}:/node"]', "    secrets:")
    yield f"      - {{source: roster, target: {ROSTER}}}"
    for file in (NODE, DATA, SECRET):
        owned = f'uid: "{PARTICIPANT_UID}", mode: 256'
        yield f"      - {{source: {_secret(service, file)}, target: {file}, {owned}}}"


_STACK = """\
# Written by `peerwatt provision --swarm`, for one run: `docker stack deploy -c docker-stack.yml NAME`.
version: "3.8"

x-participant: &participant
  image: {image}
  command: [node, /run/secrets, --state, /node, --json]
  networks: [market]
  read_only: true
  cap_drop: [ALL]
  dns: [127.0.0.1]
  dns_search: ["."]
  deploy:
    endpoint_mode: dnsrr
    restart_policy: {{condition: on-failure, delay: 1s, max_attempts: 3}}

services:
{services}

networks:
  market:
    driver: overlay
    internal: true
    ipam: {{config: [{{subnet: "${{PEERWATT_SUBNET:-10.211.0.0/20}}"}}]}}

volumes:
{volumes}

secrets:
  roster: {{file: roster.json}}
{secrets}
"""
