PYTHON ?= python3
BIN := .venv/bin
LOWEST := $(shell sed -n 's/.*"fastmcp>=\([0-9.]*\),.*/\1/p' pyproject.toml)

.PHONY: demo test test-lowest lint bench wheel-check

demo: .venv-demo/ready
	@.venv-demo/bin/relayauth demo

test: .venv/ready
	$(BIN)/pytest -q -n auto --dist worksteal

# .venv has the highest FastMCP that the requirements allow. The lowest is put in front of it.
test-lowest: .venv/ready
	$(BIN)/pip install -q --upgrade --no-deps --target .venv/lowest fastmcp-slim==$(LOWEST)
	PYTHONPATH=$(CURDIR)/.venv/lowest $(BIN)/python -c "import fastmcp; assert fastmcp.__version__ == '$(LOWEST)'"
	PYTHONPATH=$(CURDIR)/.venv/lowest $(BIN)/pytest -q -n auto --dist worksteal \
		tests/access tests/cli tests/examples tests/gateway tests/guard tests/hooks

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/ready
	$(BIN)/python -m tests.benchmarks

wheel-check: .venv/ready
	.ci/wheel-check $(PYTHON)

.venv-demo/ready: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install -q -e .
	@touch $@

# The tests that need Node skip if its packages are missing, so make goes on without npm.
.venv/ready: pyproject.toml tests/node/package.json
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q "pip>=25.1"
	$(BIN)/pip install -q -e ".[all]" --group dev
	-npm --prefix tests/node install --no-package-lock --no-audit --no-fund --loglevel error
	@touch $@
