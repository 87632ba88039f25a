# Each target does its own set-up. PYTHON must be 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: serve test test-failures test-long test-install lint format openapi bench coverage-study compare validate validate-books drills image-check

serve: .venv/installed
	$(BIN)/mcpricer serve $(ARGS)

# The tests start hundreds of processes, which should not each compile the source.
test: .venv/installed-dev
	$(BIN)/python -m compileall -q pricing service
	$(BIN)/pytest -n 2 --dist worksteal $(ARGS)

test-failures: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m failure $(ARGS)

test-long: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m long $(ARGS)

# The git install takes the last commit.
test-install: .venv/installed-dev
	$(BIN)/pytest -m install $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	test ! -x $(BIN)/hadolint || $(BIN)/hadolint docker/Dockerfile

format: .venv/installed-dev
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

openapi: .venv/installed
	$(BIN)/mcpricer openapi > openapi/openapi.json

bench: .venv/installed-dal .venv-financepy/installed .venv-ore/installed
	$(BIN)/python -m benchmarks $(ARGS)

coverage-study: .venv/installed-dev
	$(BIN)/python -m benchmarks.coverage $(ARGS)

compare: .venv/installed-dev
	$(BIN)/python -m benchmarks.compare $(ARGS)

validate: .venv/installed-dev
	$(BIN)/python -m benchmarks.validate $(ARGS)

validate-books: .venv/installed-dev
	$(BIN)/python -m benchmarks.validate_books $(ARGS)

drills: .venv/installed-dev
	$(BIN)/python -m benchmarks.drills $(ARGS)

image-check:
	docker/check.sh

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11+ is needed: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

.venv/installed-dal: .venv/installed-dev
	$(BIN)/pip install --quiet dal-python
	touch $@

# FinancePy pins an older numba than ours.
.venv-financepy/installed:
	$(PYTHON) -m venv .venv-financepy
	.venv-financepy/bin/pip install --quiet financepy
	touch $@

# ORE bundles a QuantLib of its own.
.venv-ore/installed:
	$(PYTHON) -m venv .venv-ore
	.venv-ore/bin/pip install --quiet open-source-risk-engine
	touch $@
