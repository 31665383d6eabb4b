PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PIP = $(BIN)/python -m pip --disable-pip-version-check install --quiet -c constraints.txt

.PHONY: demo test second-stack codemirror lint fuzz mutate soak compat bench deb clean

demo: $(VENV)/.run
	$(BIN)/fieldbridge demo $(ARGS)

# The tests start the command hundreds of times. Without bytecode on the disk, each start would compile it again.
test: $(VENV)/.dev
	env -u PYTHONDONTWRITEBYTECODE $(BIN)/pytest -n 4 --dist worksteal $(ARGS)

# The OPC UA client that shares no code with the server. Without it, `make test` skips its tests.
second-stack:
	cd tests/opcua/second_stack && npm ci --silent

# The page's editor library. The bundle is committed, so that installing needs no npm.
codemirror:
	cd vendor/codemirror && npm ci --silent && node build.js

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python -c 'from importlinter.cli import lint_imports_command as main; main()' --no-cache --no-logo

fuzz: $(VENV)/.fuzz
	$(BIN)/python -m tests.fuzz.run $(ARGS)

# Verdicts are not kept between runs, since the tests may have changed.
mutate: $(VENV)/.mutate
	rm -rf build/mutants
	mkdir -p build
	nice $(BIN)/mutmut run --max-children 1 $(ARGS)
	$(BIN)/mutmut results

soak: SEEDS ?= 300
soak: $(VENV)/.dev
	$(BIN)/python -m tests.soak.run $(ARGS)
	$(BIN)/python -m tests.simulation.run --seeds $(SEEDS)
	$(BIN)/python -m tests.simulation.run --family cells --seeds $(SEEDS)
	$(BIN)/python -m tests.simulation.run --family steps
	$(BIN)/python -m tests.simulation.run --family melsec --seeds $(SEEDS)

compat: $(VENV)/.dev
	$(BIN)/python -m tests.compat.run $(ARGS)

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks.run $(ARGS)

deb:
	ARCH='$(ARCH)' BOX_PYTHON='$(BOX_PYTHON)' BOX_GLIBC='$(BOX_GLIBC)' systemd/build-deb dist

clean:
	rm -rf $(VENV) build dist *.egg-info

$(VENV)/.run: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(PIP) -e .
	@touch $@

$(VENV)/.dev: $(VENV)/.run
	$(PIP) -e '.[dev]'
	@touch $@

$(VENV)/.fuzz: $(VENV)/.dev
	$(PIP) -e '.[fuzz]'
	@touch $@

$(VENV)/.mutate: $(VENV)/.dev
	$(PIP) -e '.[mutate]'
	@touch $@
