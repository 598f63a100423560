# The same make targets as .ci/run, side by side.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  make:
    name: ${{ matrix.targets }} on Python ${{ matrix.python }}
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - {targets: lint site test, python: "3.11"}
          - {targets: test-slow, python: "3.11"}
          - {targets: test-system, python: "3.11"}
          - {targets: test-lowest, python: "3.11"}
          - {targets: test-newest, python: "3.13"}
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # one test trades with the latest release, from the history
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      # The tests of namespaces need root, and skip without it.
      - if: matrix.targets == 'test-system'
        run: docker pull python:3.11-slim
      - run: make ${{ matrix.targets }}
