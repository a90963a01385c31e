PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-gateway test-install lint bench

demo: .venv/installed
	$(BIN)/thinkwatt demo --gpus

test: .venv/installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4

test-gateway: .venv/installed-dev .venv-gateway/installed .venv-inspect/installed
	$(BIN)/pytest -m gateway

test-install: .venv/installed-dev
	$(BIN)/pytest -n 2 -m install tests/delivery

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-dev .venv-gateway/installed
	$(BIN)/python -m benchmarks.speed

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed

# LiteLLM pins versions of its own, and pip takes minutes to resolve them.
.venv-gateway/installed: $(wildcard tests/gateway/requirements*.txt) clients/pyproject.toml | .venv/installed-dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-gateway
	$(BIN)/uv pip install --quiet --compile-bytecode --python .venv-gateway -r tests/gateway/requirements.txt -e ./clients
	$(BIN)/uv pip install --quiet --python .venv-gateway --no-deps -r tests/gateway/requirements-model.txt
	touch $@

# Inspect AI has an environment of its own, so that its pins move no other version.
.venv-inspect/installed: tests/inspect/requirements.txt | .venv/installed-dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-inspect
	$(BIN)/uv pip install --quiet --compile-bytecode --python .venv-inspect -r $<
	touch $@
