PYTHON ?= python3
RECORDS ?= records
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test check-install check-oldest

run: $(VENV)/installed
	$(BIN)/jorsl reproduce --out out

test: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses 2 --dist loadfile --records="$(RECORDS)"

check-install:
	PYTHON="$(PYTHON)" sh tests/check_install.sh

check-oldest:
	PYTHON="$(PYTHON)" RECORDS="$(RECORDS)" sh tests/check_oldest.sh

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-test: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[test]"
	touch $@ $(VENV)/installed
