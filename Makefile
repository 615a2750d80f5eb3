# Each target builds its own environment in .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo install test test-vm lint bench fuzz clean

demo: install
	$(BIN)/pdcd demo $(ARGS)

install: .venv/.installed

test: .venv/.test
	$(BIN)/pytest --numprocesses 3 $(ARGS)

# Too slow for CI. ARGS names the scenarios; see docs/test-vm.md.
test-vm: install
	$(BIN)/python -m tests.vm $(ARGS)

lint: .venv/.test .venv/.lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# Every benchmark runs, and the target fails if any has missed its aim.
bench: .venv/.test
	@status=0; for name in estimator latency footprint fleet archive analytics state soak; do \
		$(BIN)/python -m benchmarks.$$name || status=1; done; exit $$status

fuzz: .venv/.fuzz
	$(BIN)/python -m fuzz $(ARGS)

clean:
	rm -rf .venv .vm dist .*_cache .hypothesis

.venv/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/.test .venv/.lint .venv/.fuzz: .venv/.%: .venv/.installed
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[all,$*]'
	@touch $@
