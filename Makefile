PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo run test lint types

$(READY): pyproject.toml requirements.lock
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint requirements.lock --editable '.[dev]'
	touch $@

demo: $(READY)
	$(BIN)/plait demo

run: $(READY)
	$(BIN)/plaitd

test: $(READY)
	$(BIN)/pytest -q -n 2

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow setuptools' package-dir, so it reads the five folders through links.
types: $(READY)
	mkdir -p .mypy/plait
	for folder in client config core daemon protocol; do ln -sfn ../../$$folder .mypy/plait/$$folder; done
	MYPYPATH=.mypy $(BIN)/mypy -p plait
