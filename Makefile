PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
DEV_READY := .venv/.dev-ready

.PHONY: offline compose run test test-slow test-system test-wheel lint imports types docs bench

run: $(READY)
	$(BIN)/peerwatt run ieee37

test: $(DEV_READY)
	$(BIN)/pytest -n 2 --maxschedchunk 1 -m "not slow and not system"

test-slow: $(DEV_READY)
	$(BIN)/pytest -n 2 --maxschedchunk 1 -m "slow and not system"

test-system: $(DEV_READY)
	$(BIN)/pytest -m system

# The built wheel, in an environment of its own and run from another folder.
test-wheel: $(DEV_READY)
	rm -rf build/lib dist
	$(BIN)/python -m build --wheel --outdir dist . >/dev/null
	scratch=$$(mktemp -d) && trap 'rm -rf "$$scratch"' EXIT && $(PYTHON) -m venv "$$scratch/env" \
		&& "$$scratch/env/bin/pip" install --quiet --constraint constraints.txt dist/*.whl && cd "$$scratch" \
		&& env/bin/peerwatt run ullah15 --out result --report --quiet && env/bin/peerwatt verify result

# disropt is under the GPL, so it gets an environment of its own.
bench: $(READY) build/disropt/bin/mpiexec
	$(BIN)/python benchmarks/market.py --disropt-env build/disropt

build/disropt/bin/mpiexec:
	$(PYTHON) -m venv build/disropt
	build/disropt/bin/pip install --quiet disropt==0.1.9 mpich==5.0.2 mpi4py==4.1.2

imports: $(DEV_READY)
	$(BIN)/pytest -q tests/test_layout.py

lint: $(DEV_READY) imports types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# The base image and the wheels that the Dockerfile needs where no image can be pulled.
offline: $(READY)
	PYTHON=$(BIN)/python deploy/offline.sh

compose: $(READY)
	$(BIN)/python -m peerwatt.deploy._repository_compose > docker-compose.yml

docs: $(READY)
	$(BIN)/python docs/make_scenario_reference.py
	$(BIN)/python docs/make_command_reference.py

types: $(DEV_READY)
	$(BIN)/mypy

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

$(DEV_READY): $(READY)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
