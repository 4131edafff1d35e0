PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)

.PHONY: run test slow lint benchmarks

run: $(VENV)/installed
	$(BIN)/python -m ibm report bass-pond

test: $(VENV)/installed-test
	$(BIN)/python -m pytest -n auto

slow: $(VENV)/installed-test
	$(BIN)/python -m pytest -n auto -m slow

lint: $(VENV)/installed-lint
	$(BIN)/python -m ruff check .
	$(BIN)/python -m mypy

benchmarks: $(VENV)/installed-benchmarks
	$(BIN)/python -m benchmarks

$(VENV)/installed: pyproject.toml setup.py
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

.PRECIOUS: $(VENV)/installed-%
