PYTHON ?= python3
BIN := .venv/bin
LOWEST := $(shell sed -n 's/.*"fastmcp>=\([0-9.]*\),.*/\1/p' pyproject.toml)
KEYCLOAK_VERSION := 26.7.3
KEYCLOAK := .providers/keycloak-$(KEYCLOAK_VERSION).tar.gz
HYDRA_VERSION := 2.3.0
HYDRA := .providers/hydra-$(HYDRA_VERSION)
CERBOS_VERSION := 0.55.0
CERBOS := .providers/cerbos/$(CERBOS_VERSION)
TOOLHIVE_VERSION := 0.47.0
TOOLHIVE := .providers/vmcp-$(TOOLHIVE_VERSION)
RUNTIMES := typescript $(basename $(notdir $(wildcard tests/runtimes/requirements/*.txt)))
UV := .runtimes/uv/bin/uv
PYTEST := $(BIN)/pytest -q -n auto --dist worksteal
OWN_SUITES := --ignore tests/providers --ignore tests/runtimes --ignore tests/tasks
MINUTES ?= 30

.PHONY: demo demo-keycloak lint bench docs wheel-check agentdojo
.PHONY: test test-all test-slow test-generated test-providers test-runtimes test-lowest test-tasks

demo: .venv-demo/ready
	@.venv-demo/bin/relayauth demo

demo-keycloak: .venv-demo/ready $(KEYCLOAK)
	@.venv-demo/bin/python examples/keycloak/run.py $(KEYCLOAK)

test: .venv/ready
	$(PYTEST) -m "not slow" $(OWN_SUITES)

test-all: test test-slow

test-slow: .venv/ready .venv/node-ready .venv/upstreams/ready
	$(PYTEST) -m slow $(OWN_SUITES)

# Builds servers at random for so many minutes, from a seed that it prints.
test-generated: .venv/ready
	$(BIN)/python -m tests.generated --minutes $(MINUTES)

# A provider that cannot be had here skips its own tests, so make goes on without it.
test-providers: .venv/ready
	-$(MAKE) -k -j3 $(KEYCLOAK) $(HYDRA) .providers/python/ready
	KEYCLOAK=$(KEYCLOAK) HYDRA=$(HYDRA) PROVIDERS_PYTHON=.providers/python/bin/python \
		$(BIN)/pytest -q tests/providers

# A runtime that cannot be installed skips its own tests, which quote its log.
test-runtimes: .venv/ready
	-$(MAKE) -k -j2 $(RUNTIMES:%=.runtimes/%/ready)
	$(BIN)/pytest -q -n 2 --dist loadgroup tests/runtimes

# .venv has the highest FastMCP that the requirements allow. The lowest is put in front of it.
test-lowest: .venv/ready
	$(BIN)/pip install -q --upgrade --no-deps --target .venv/lowest fastmcp-slim==$(LOWEST)
	PYTHONPATH=$(CURDIR)/.venv/lowest $(BIN)/python -c "import fastmcp; assert fastmcp.__version__ == '$(LOWEST)'"
	PYTHONPATH=$(CURDIR)/.venv/lowest $(PYTEST) -m "not slow" \
		tests/components tests/gateway tests/guard tests/hooks

# FastMCP's package for background tasks needs a FastMCP of its own version, so both go in front.
test-tasks: .venv/ready
	$(BIN)/pip install -q --upgrade --no-warn-conflicts --target .venv/tasks "fastmcp-tasks>=4.2,<4.3"
	PYTHONPATH=$(CURDIR)/.venv/tasks $(BIN)/pytest -q tests/tasks

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The site goes into docs/.site. A link that leads nowhere fails the build.
docs: .venv/docs-ready
	$(BIN)/zensical build --clean --strict --config-file docs/zensical.toml

bench: .venv/ready $(CERBOS) $(TOOLHIVE)
	$(BIN)/python -m tests.benchmarks

agentdojo: .venv-agentdojo/ready
	.venv-agentdojo/bin/relayauth check --strict examples/agentdojo/rules/revised/relayauth.yaml
	.venv-agentdojo/bin/relayauth test examples/agentdojo/rules/revised/relayauth.yaml
	.venv-agentdojo/bin/python examples/agentdojo/run.py

wheel-check: .venv/ready
	.ci/wheel-check $(PYTHON) wheel
	.ci/wheel-check $(PYTHON) git

.venv-demo/ready: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install -q -e .
	@touch $@

.venv-agentdojo/ready: pyproject.toml examples/agentdojo/requirements.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install -q --disable-pip-version-check -e . -r examples/agentdojo/requirements.txt
	@touch $@

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q "pip>=25.1"
	$(BIN)/pip install -q -e ".[all]" --group dev
	@touch $@

.venv/docs-ready: pyproject.toml | .venv/ready
	$(BIN)/pip install -q --group docs
	@touch $@

# The tests that need Node skip if its packages are missing, so make goes on without npm.
.venv/node-ready: tests/node/package.json | .venv/ready
	-npm --prefix tests/node install --no-package-lock --no-audit --no-fund --loglevel error
	@touch $@

# Published MCP servers for the gateway to stand before, with requirements of their own.
.venv/upstreams/ready: tests/gateway/real/requirements.txt | .venv/ready
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install -q --disable-pip-version-check -r $<
	@touch $@

$(KEYCLOAK):
	@command -v mvn >/dev/null || { echo "Keycloak is fetched by Maven: install mvn and Java 17 or later"; exit 1; }
	mvn -q -B dependency:copy -DoutputDirectory=.providers \
		-Dartifact=org.keycloak:keycloak-quarkus-dist:$(KEYCLOAK_VERSION):tar.gz
	mv .providers/keycloak-quarkus-dist-$(KEYCLOAK_VERSION).tar.gz $@

# `go install` refuses a module that replaces one of its requirements, so ours repeats Hydra's.
$(HYDRA):
	@command -v go >/dev/null || { echo "Hydra is built by Go: install Go 1.22 or later, and a C compiler"; exit 1; }
	rm -rf .providers/go && mkdir -p .providers/go
	cd .providers/go && go mod init providers && go mod edit \
		-require github.com/ory/hydra/v2@v$(HYDRA_VERSION) \
		-replace github.com/gobuffalo/pop/v6=github.com/ory/pop/v6@v6.2.1-0.20241121111754-e5dfc0f3344b
	cd .providers/go && { CGO_CFLAGS=-O0 go build -mod=mod -tags sqlite,json1 -ldflags=-w \
		-o $(CURDIR)/$@ github.com/ory/hydra/v2 2>build.log || { tail -20 build.log; exit 1; }; }

$(CERBOS):
	npm install --prefix $(@D) --no-package-lock --no-audit --no-fund --loglevel error \
		@cerbos/cerbos-linux-x64@$(CERBOS_VERSION)
	@touch $@

$(TOOLHIVE):
	@command -v go >/dev/null || { echo "ToolHive is built by Go: install Go 1.22 or later"; exit 1; }
	GOBIN=$(CURDIR)/.providers GOTOOLCHAIN=go1.27.3 \
		go install github.com/stacklok/toolhive/cmd/vmcp@v$(TOOLHIVE_VERSION)
	mv .providers/vmcp $@

# Apart from .venv, so that nothing of theirs can stand in for a requirement of ours.
.providers/python/ready: tests/providers/requirements.txt
	$(PYTHON) -m venv .providers/python
	.providers/python/bin/pip install -q --disable-pip-version-check -r $<
	@touch $@

$(UV):
	$(PYTHON) -m venv .runtimes/uv
	.runtimes/uv/bin/pip install -q --disable-pip-version-check uv

# The helper is resolved together with the runtime, so that a conflict between them would show.
.runtimes/%/ready: tests/runtimes/requirements/%.txt $(wildcard relayauth/client/*.*) | $(UV)
	rm -f $@
	{ $(UV) venv -q --clear --no-project --python $(BIN)/python $(@D) && \
		$(UV) pip install -q --python $(@D) --refresh-package relayauth-client \
		-r $< ./relayauth/client; } >$(@D).log 2>&1
	@touch $@

.runtimes/typescript/ready: tests/runtimes/requirements/package.json examples/runtimes/with_typescript.ts
	rm -f $@ && mkdir -p $(@D) && cp $^ $(@D)
	cd $(@D) && { npm install --no-package-lock --no-audit --no-fund --loglevel error && \
		node_modules/.bin/tsc --strict --module nodenext --types node --skipLibCheck \
		with_typescript.ts; } >../typescript.log 2>&1
	@touch $@
