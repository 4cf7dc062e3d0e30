#!/bin/sh
# Installs a built wheel, and then the last commit by its git URL, outside the checkout, and runs the command.
set -eu
project=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
"${PYTHON:-python3}" -m venv venv
venv/bin/pip wheel --quiet --no-deps --wheel-dir dist "$project"
for source in dist/jorsl-*.whl "git+file://$project"; do
    venv/bin/pip install --quiet "$source"
    venv/bin/python -c 'import jax, jorsl, numpy as np
np.savez("log.npz", **dict(zip("uy", jorsl.plants.drifting(jax.random.key(0), 500))))'
    venv/bin/jorsl reproduce --out out > /dev/null
    venv/bin/jorsl identify log.npz --out out > /dev/null
    test -s out/figure5.png -a -s out/model.npz -a -s out/report.png
    echo "$source works on $(venv/bin/python --version)"
    venv/bin/pip uninstall --quiet --yes jorsl
    rm -r out
done
