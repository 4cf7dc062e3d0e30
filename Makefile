PYTHON ?= python3
RECORDS ?= records
BIN := .venv/bin

.PHONY: run test check-install

run: .venv/installed
	$(BIN)/jorsl reproduce --out out

test: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses 2 --dist loadfile --records="$(RECORDS)"

check-install:
	PYTHON="$(PYTHON)" sh tests/check_install.sh

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

.venv/installed-test: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable ".[test]"
	touch $@ .venv/installed
