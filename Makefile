# Needs only Python 3.11 or later and make. Everything else comes from requirements.lock, into .venv.
PYTHON ?= $(shell for p in python3.11 python3; do $$p -c 'import sys; sys.exit(sys.version_info < (3, 11))' \
	2>/dev/null && echo $$p && break; done)
VENV ?= .venv
BIN := $(VENV)/bin
BENCH := build/bench
# The newest power-grid-model needs Python 3.12.
BENCH_PYTHON ?= $(shell for p in python3.12 python3.13 $$(pyenv root 2>/dev/null)/versions/3.1[2-9]*/bin/python; \
	do $$p -c '' 2>/dev/null && echo $$p && break; done)

.PHONY: help install demo test lint bench lock clean

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / { printf "make %-8s %s\n", $$1, $$2 }' Makefile

install: $(VENV)/.installed ## Install the project and its tools into .venv

demo: install ## Run the whole platform on a simulated utility (ARGS="--duration 60")
	$(BIN)/feedertwin demo $(ARGS)

test: install ## Run the tests (ARGS=tests/powerflow)
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: install ## Check style, types, layers and the API's contract
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint
	$(BIN)/python proto/generate.py --check

bench: $(BENCH)/.peers ## Run the benchmarks, beside the peers (ARGS=peers)
	$(BENCH)/bin/python -m benchmarks $(ARGS)

lock: ## Bring requirements.lock in line with pyproject.toml (ARGS=--upgrade)
	$(PYTHON) -m venv build/uv
	build/uv/bin/pip install --quiet uv
	printf 'hatchling\neditables\n' | build/uv/bin/uv pip compile pyproject.toml - --group dev --quiet \
		--universal --python-version 3.11 --generate-hashes --no-header --no-annotate -o requirements.lock $(ARGS)

clean: ## Remove the environments and all that was built
	rm -rf $(VENV) build dist

# The lock file has the build tools too, so nothing is installed without its hash.
define environment
	@test -n "$(1)" || { echo "Python 3.11 or later is needed: make PYTHON=/path/to/python3.11" >&2; exit 1; }
	test -x $(2)/bin/python || $(1) -m venv $(2)
	$(2)/bin/python -m pip --version >/dev/null 2>&1 || $(2)/bin/python -m ensurepip
	$(2)/bin/python -m pip install --quiet --require-hashes --no-deps -r requirements.lock
	$(2)/bin/python -m pip install --quiet --no-deps --no-build-isolation -e .
endef

$(VENV)/.installed: requirements.lock pyproject.toml
	$(call environment,$(PYTHON),$(VENV))
	touch $@

$(BENCH)/.peers: requirements.lock pyproject.toml benchmarks/requirements.txt
	@test -n "$(BENCH_PYTHON)" || echo "Python 3.12 was not found, so power-grid-model falls back to an older release."
	$(call environment,$(or $(BENCH_PYTHON),$(PYTHON)),$(BENCH))
	$(BENCH)/bin/python -m pip install --quiet --no-warn-conflicts -r benchmarks/requirements.txt
	touch $@
