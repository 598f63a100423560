PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
DEV_READY := .venv/.dev-ready

.PHONY: offline compose run test test-slow test-system test-lowest test-newest lint imports types docs site pictures bench bench-quick

run: $(READY)
	$(BIN)/peerwatt run ieee37

test: $(DEV_READY)
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow and not system"

test-slow: $(DEV_READY)
	$(BIN)/pytest -n 2 --maxschedchunk 1 -m "slow and not system"

test-system: $(DEV_READY)
	$(BIN)/pytest -n 2 --dist loadfile -m system

# The built wheel runs each scheme, on the lowest versions that pyproject.toml allows or on the newest.
test-lowest test-newest: $(DEV_READY)
	$(BIN)/python tests/installed_wheel.py $(@:test-%=%)

# disropt is under the GPL, so it gets an environment of its own.
bench: $(READY) build/disropt/bin/mpiexec
	$(BIN)/python benchmarks/market.py --beside 2a9f186 --disropt-env build/disropt

bench-quick: $(READY)
	$(BIN)/python benchmarks/market.py --quick

build/disropt/bin/mpiexec:
	$(PYTHON) -m venv build/disropt
	build/disropt/bin/pip install --quiet disropt==0.1.9 mpich==5.0.2 mpi4py==4.1.2

imports: $(DEV_READY)
	$(BIN)/pytest -q tests/test_layout.py

lint: $(DEV_READY) imports types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

types: $(DEV_READY)
	$(BIN)/mypy

# The base image and the wheels that the Dockerfile needs where no image can be pulled.
offline: $(READY)
	PYTHON=$(BIN)/python deploy/offline.sh

compose: $(READY)
	$(BIN)/python -m peerwatt.deploy._repository_compose > docker-compose.yml

docs: $(READY)
	$(BIN)/python docs/tools/scenario_reference.py
	$(BIN)/python docs/tools/command_reference.py
	$(BIN)/python docs/tools/diagrams.py

pictures: $(DEV_READY)
	$(BIN)/python docs/tools/pictures.py

site: $(DEV_READY)
	$(BIN)/mkdocs build --strict --site-dir build/site

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || { \
		echo "peerwatt needs Python 3.11 or later, and $(PYTHON) is older or missing."; \
		echo "Install a newer one, and name it like this: make run PYTHON=python3.12"; exit 1; } >&2
	@$(PYTHON) -c 'import ensurepip, venv' 2>/dev/null || { \
		echo "$(PYTHON) cannot make a virtual environment, since its venv module is not installed."; \
		echo "On Debian or Ubuntu: sudo apt install python3-venv"; exit 1; } >&2
	@echo "Installing peerwatt and its solvers into .venv. This happens once, and takes about a minute."
	@$(PYTHON) -m venv .venv
	@$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable .
	@echo "Installed. For the peerwatt command, type: source $(BIN)/activate"
	@touch $@

$(DEV_READY): $(READY)
	@echo "Installing the tools for tests and docs into .venv. This happens once, and takes about a minute."
	@$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable ".[dev]"
	@touch $@
