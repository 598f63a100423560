# Written by `make compose`. `docker-compose up` clears the market and leaves a folder in results/.
#   PEERWATT_OPTIONS  faults, seed and settings, as in "--fault loss:rate=0.2 --seed 3"
#   PEERWATT_BASE     the base image, where python:3.11-slim cannot be pulled
# `docker-compose --profile watch up` also serves a live view on http://127.0.0.1:8765.

x-confined: &confined
  image: ${PEERWATT_IMAGE:-peerwatt:0.1.0}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-after-init: &after-init
  <<: *confined
  pull_policy: never
  depends_on:
    init: {condition: service_completed_successfully}

x-participant: &participant
  <<: *after-init
  command: [node, /node, --quiet]
  # Each container holds its own copy of the libraries, and their docstrings are 5 MB of it.
  environment: {PYTHONOPTIMIZE: "2", PYDANTIC_DISABLE_PLUGINS: __all__}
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
      context: .
      dockerfile: deploy/Dockerfile
      args:
        BASE: ${PEERWATT_BASE:-python:3.11-slim}
    user: "0"
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER, FSETID]
    network_mode: none
    command: ["provision", "ieee37", "/market", "--into-volumes", "--transport=bus"]
    environment:
      PEERWATT_OPTIONS: ${PEERWATT_OPTIONS:-}
    volumes:
      - ./docker-compose.yml:/owner:ro
      - ./results:/results
      - market:/market
      - agent-1:/market/participants/1
      - agent-2:/market/participants/2
      - agent-3:/market/participants/3
      - agent-4:/market/participants/4
      - agent-5:/market/participants/5
      - agent-6:/market/participants/6
      - agent-7:/market/participants/7
      - agent-8:/market/participants/8
      - agent-9:/market/participants/9
      - agent-10:/market/participants/10
      - agent-11:/market/participants/11
      - agent-12:/market/participants/12
      - agent-13:/market/participants/13
      - agent-14:/market/participants/14
      - agent-15:/market/participants/15
      - agent-16:/market/participants/16
      - agent-17:/market/participants/17
      - agent-18:/market/participants/18
      - agent-19:/market/participants/19
      - agent-20:/market/participants/20
      - agent-21:/market/participants/21
      - agent-22:/market/participants/22
      - agent-23:/market/participants/23
      - agent-24:/market/participants/24
      - agent-25:/market/participants/25
      - agent-26:/market/participants/26
      - agent-27:/market/participants/27
      - agent-28:/market/participants/28
      - agent-29:/market/participants/29
      - agent-30:/market/participants/30
      - agent-31:/market/participants/31
      - agent-32:/market/participants/32
      - agent-33:/market/participants/33
      - agent-34:/market/participants/34
      - agent-35:/market/participants/35
      - agent-36:/market/participants/36
      - agent-37:/market/participants/37
      - network-manager:/market/participants/network-manager
      - supervisor:/market/participants/supervisor
      - bus:/market/participants/bus

  agent-1: {<<: *participant, volumes: ["agent-1:/node"]}
  agent-2: {<<: *participant, volumes: ["agent-2:/node"]}
  agent-3: {<<: *participant, volumes: ["agent-3:/node"]}
  agent-4: {<<: *participant, volumes: ["agent-4:/node"]}
  agent-5: {<<: *participant, volumes: ["agent-5:/node"]}
  agent-6: {<<: *participant, volumes: ["agent-6:/node"]}
  agent-7: {<<: *participant, volumes: ["agent-7:/node"]}
  agent-8: {<<: *participant, volumes: ["agent-8:/node"]}
  agent-9: {<<: *participant, volumes: ["agent-9:/node"]}
  agent-10: {<<: *participant, volumes: ["agent-10:/node"]}
  agent-11: {<<: *participant, volumes: ["agent-11:/node"]}
  agent-12: {<<: *participant, volumes: ["agent-12:/node"]}
  agent-13: {<<: *participant, volumes: ["agent-13:/node"]}
  agent-14: {<<: *participant, volumes: ["agent-14:/node"]}
  agent-15: {<<: *participant, volumes: ["agent-15:/node"]}
  agent-16: {<<: *participant, volumes: ["agent-16:/node"]}
  agent-17: {<<: *participant, volumes: ["agent-17:/node"]}
  agent-18: {<<: *participant, volumes: ["agent-18:/node"]}
  agent-19: {<<: *participant, volumes: ["agent-19:/node"]}
  agent-20: {<<: *participant, volumes: ["agent-20:/node"]}
  agent-21: {<<: *participant, volumes: ["agent-21:/node"]}
  agent-22: {<<: *participant, volumes: ["agent-22:/node"]}
  agent-23: {<<: *participant, volumes: ["agent-23:/node"]}
  agent-24: {<<: *participant, volumes: ["agent-24:/node"]}
  agent-25: {<<: *participant, volumes: ["agent-25:/node"]}
  agent-26: {<<: *participant, volumes: ["agent-26:/node"]}
  agent-27: {<<: *participant, volumes: ["agent-27:/node"]}
  agent-28: {<<: *participant, volumes: ["agent-28:/node"]}
  agent-29: {<<: *participant, volumes: ["agent-29:/node"]}
  agent-30: {<<: *participant, volumes: ["agent-30:/node"]}
  agent-31: {<<: *participant, volumes: ["agent-31:/node"]}
  agent-32: {<<: *participant, volumes: ["agent-32:/node"]}
  agent-33: {<<: *participant, volumes: ["agent-33:/node"]}
  agent-34: {<<: *participant, volumes: ["agent-34:/node"]}
  agent-35: {<<: *participant, volumes: ["agent-35:/node"]}
  agent-36: {<<: *participant, volumes: ["agent-36:/node"]}
  agent-37: {<<: *participant, volumes: ["agent-37:/node"]}
  network-manager: {<<: *participant, volumes: ["network-manager:/node"]}
  supervisor: {<<: *participant, volumes: ["supervisor:/node"]}
  bus: {<<: *participant, volumes: ["bus:/node"], restart: "on-failure:3"}

  # Follows the run, then writes the result and prints its summary. As another user than the
  # participants, it can read their events and records, but not their keys, data or journals.
  merge:
    <<: *after-init
    user: "10002:10002"
    network_mode: none
    command: [merge, /market, --wait]
    volumes: &outputs
      - ./results:/results
      - market:/market:ro
      - agent-1:/market/participants/1:ro
      - agent-2:/market/participants/2:ro
      - agent-3:/market/participants/3:ro
      - agent-4:/market/participants/4:ro
      - agent-5:/market/participants/5:ro
      - agent-6:/market/participants/6:ro
      - agent-7:/market/participants/7:ro
      - agent-8:/market/participants/8:ro
      - agent-9:/market/participants/9:ro
      - agent-10:/market/participants/10:ro
      - agent-11:/market/participants/11:ro
      - agent-12:/market/participants/12:ro
      - agent-13:/market/participants/13:ro
      - agent-14:/market/participants/14:ro
      - agent-15:/market/participants/15:ro
      - agent-16:/market/participants/16:ro
      - agent-17:/market/participants/17:ro
      - agent-18:/market/participants/18:ro
      - agent-19:/market/participants/19:ro
      - agent-20:/market/participants/20:ro
      - agent-21:/market/participants/21:ro
      - agent-22:/market/participants/22:ro
      - agent-23:/market/participants/23:ro
      - agent-24:/market/participants/24:ro
      - agent-25:/market/participants/25:ro
      - agent-26:/market/participants/26:ro
      - agent-27:/market/participants/27:ro
      - agent-28:/market/participants/28:ro
      - agent-29:/market/participants/29:ro
      - agent-30:/market/participants/30:ro
      - agent-31:/market/participants/31:ro
      - agent-32:/market/participants/32:ro
      - agent-33:/market/participants/33:ro
      - agent-34:/market/participants/34:ro
      - agent-35:/market/participants/35:ro
      - agent-36:/market/participants/36:ro
      - agent-37:/market/participants/37:ro
      - network-manager:/market/participants/network-manager:ro
      - supervisor:/market/participants/supervisor:ro
      - bus:/market/participants/bus:ro

  watch:
    <<: *after-init
    profiles: [watch]
    user: "10003:10003"
    command: [watch, /market, --host, 0.0.0.0, --port, "8765"]
    networks: [watch]
    ports: ["127.0.0.1:${PEERWATT_WATCH_PORT:-8765}:8765"]
    volumes: *outputs

networks:
  market: {internal: true}
  watch:

volumes:
  market:
  agent-1:
  agent-2:
  agent-3:
  agent-4:
  agent-5:
  agent-6:
  agent-7:
  agent-8:
  agent-9:
  agent-10:
  agent-11:
  agent-12:
  agent-13:
  agent-14:
  agent-15:
  agent-16:
  agent-17:
  agent-18:
  agent-19:
  agent-20:
  agent-21:
  agent-22:
  agent-23:
  agent-24:
  agent-25:
  agent-26:
  agent-27:
  agent-28:
  agent-29:
  agent-30:
  agent-31:
  agent-32:
  agent-33:
  agent-34:
  agent-35:
  agent-36:
  agent-37:
  network-manager:
  supervisor:
  bus:
