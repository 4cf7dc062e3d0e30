#!/bin/sh
# Runs the tests with every dependency at the lower bound that pyproject.toml states.
set -eu
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
sed -n '/^dependencies/,/^]/s/^ *"\([a-z]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > "$scratch/oldest.txt"
"${PYTHON:-python3}" -m venv "$scratch/venv"
"$scratch/venv/bin/pip" install --quiet --requirement "$scratch/oldest.txt" --editable ".[test]"
"$scratch/venv/bin/pytest" --numprocesses 2 --dist loadfile --records="${RECORDS:-records}"
