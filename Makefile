PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: bench demo fuzz run simulate test test-ui test-wheel test-install lint types

$(READY): pyproject.toml requirements.lock
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("plait needs Python 3.11 or later: run make with PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint requirements.lock --editable '.[dev]'
	touch $@

demo: $(READY)
	$(BIN)/plait demo

run: $(READY)
	$(BIN)/plaitd

test: $(READY)
	$(BIN)/pytest -q -n 2

# Needs Chromium, on PATH or named by PLAIT_CHROMIUM.
test-ui: $(READY)
	$(BIN)/pip install --quiet --constraint requirements.lock --editable '.[browser]'
	$(BIN)/pytest -q tests/browser

# Builds the wheel, and runs it in a clean environment outside the checkout.
test-wheel: $(READY)
	$(BIN)/pytest -q tests/install/check_install.py -k locked_wheel

# Also from a git URL, with uv, and with the oldest dependencies: PYTHONS="python3.11 python3.13"
test-install: $(READY)
	$(BIN)/pytest -q tests/install/check_install.py

# ARGS can choose parts and sizes: ARGS="growth --million". See ARGS=--help.
bench: $(READY)
	$(BIN)/python -m tests.bench $(ARGS)

# 5,000 seeds on all cores. ARGS="--replay 17" prints one seed's events; see ARGS=--help.
simulate: $(READY)
	$(BIN)/python -m tests.simulation $(ARGS)

# Coverage-guided fuzzing of each decoder, 30 s each or ARGS="--seconds 600".
fuzz: $(READY)
	$(BIN)/pip install --quiet 'atheris>=3'
	$(BIN)/python -m tests.fuzz $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow setuptools' package-dir, so it reads the five folders through links.
types: $(READY)
	mkdir -p .mypy/plait
	for folder in client config core daemon protocol; do ln -sfn ../../$$folder .mypy/plait/$$folder; done
	MYPYPATH=.mypy $(BIN)/mypy -p plait
