PYTHON ?= python3
BIN := .venv/bin
LOWEST_TESTS := tests/cli/test_main.py tests/cli/test_inspect.py tests/cli/test_simulate.py tests/config \
	tests/store/test_tls.py tests/store/test_contract.py tests/contract/test_stored_state.py \
	tests/api/telemetry/test_mqtt.py tests/api/test_dispatch.py tests/api/test_bad_input.py

.PHONY: demo test test-gateway test-install test-lowest test-image lint bench

demo: .venv/installed
	$(BIN)/thinkwatt demo --gpus

# The tests start hundreds of processes and often wait for them, so bytecode and a third worker both save time.
test: .venv/installed-dev
	$(BIN)/python -m compileall -q service clients
	$(BIN)/pytest -n 3 --dist worksteal

test-gateway: .venv/installed-dev .venv-gateway/installed .venv-inspect/installed
	$(BIN)/pytest -m gateway

test-install: .venv/installed-dev
	$(BIN)/pytest -n 2 -m install tests/delivery

# With each dependency at the lowest version that pyproject.toml allows: the tests that lean on them most.
test-lowest: .venv/installed-dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-lowest
	$(BIN)/uv pip install --quiet --python .venv-lowest --resolution lowest-direct --editable . -r tests/requirements-lowest.txt
	.venv-lowest/bin/pytest -n 2 -W default $(LOWEST_TESTS)

test-image:
	tests/deploy/image.sh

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
