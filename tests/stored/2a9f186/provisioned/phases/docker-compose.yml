# Written by `peerwatt provision`. `docker-compose up` clears the market and leaves a folder in results/.
#   PEERWATT_OPTIONS  faults, seed and settings, as in "--fault loss:rate=0.2 --seed 3"
#   PEERWATT_BASE     the base image, where python:3.11-slim cannot be pulled
# `docker-compose --profile watch up` also serves a live view on http://127.0.0.1:8765.

x-confined: &confined
  image: ${PEERWATT_IMAGE:-peerwatt:0.1.0-67f65807e0ad}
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
      context: image
      dockerfile: Dockerfile
      args:
        BASE: ${PEERWATT_BASE:-python:3.11-slim}
    user: "0"
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER, FSETID]
    network_mode: none
    command: ["provision", "/scenario", "/market", "--into-volumes", "--transport=bus"]
    environment:
      PEERWATT_OPTIONS: ${PEERWATT_OPTIONS:-}
    volumes:
      - ./docker-compose.yml:/owner:ro
      - ./results:/results
      - ./scenario:/scenario:ro
      - market:/market
      - operator:/market/participants/operator
      - agent-homes:/market/participants/homes
      - agent-wash:/market/participants/wash
      - agent-engine:/market/participants/engine
      - bus:/market/participants/bus

  operator: {<<: *participant, volumes: ["operator:/node"]}
  agent-homes: {<<: *participant, volumes: ["agent-homes:/node"]}
  agent-wash: {<<: *participant, volumes: ["agent-wash:/node"]}
  agent-engine: {<<: *participant, volumes: ["agent-engine:/node"]}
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
      - operator:/market/participants/operator:ro
      - agent-homes:/market/participants/homes:ro
      - agent-wash:/market/participants/wash:ro
      - agent-engine:/market/participants/engine:ro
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
  operator:
  agent-homes:
  agent-wash:
  agent-engine:
  bus:
