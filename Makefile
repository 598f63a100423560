PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
DEV_READY := .venv/.dev-ready
FOLDERS := agents coordinator deploy netmanager outcome protocol scenario

.PHONY: offline compose run test test-slow test-system lint types docs bench

run: $(READY)
	$(BIN)/peerwatt run ieee37

test: $(DEV_READY)
	$(BIN)/pytest -n 2 -m "not slow and not system"

test-slow: $(DEV_READY)
	$(BIN)/pytest -n 2 -m "slow and not system"

test-system: $(DEV_READY)
	$(BIN)/pytest -m system

lint: $(DEV_READY) types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# The base image and the wheels that the Dockerfile needs where no image can be pulled.
offline: $(READY)
	PYTHON=$(BIN)/python deploy/offline.sh

compose: $(READY)
	$(BIN)/python -m peerwatt.deploy._repository_compose > docker-compose.yml

docs: $(READY)
	$(BIN)/python docs/make_scenario_reference.py

# mypy cannot follow the package mapping in pyproject.toml, so it reads a tree of links that mirrors it.
types: $(DEV_READY)
	@mkdir -p .typecheck/peerwatt
	@find .typecheck/peerwatt -xtype l -delete
	@for path in $(filter-out app/__pycache__,$(wildcard app/*)) $(FOLDERS); do \
		ln -sfn ../../$$path .typecheck/peerwatt/$$(basename $$path); done
	$(BIN)/mypy

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

$(DEV_READY): $(READY)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
