#!/bin/sh
# Install the project into .venv, or into $VENV, and run the tests. Arguments go to pytest.
set -eu
cd "$(dirname "$0")/.."
venv=${VENV:-.venv}
[ -x "$venv/bin/python" ] || python3 -m venv "$venv"
"$venv/bin/python" -m pip install --quiet --editable '.[test]'
exec "$venv/bin/python" -m pytest --quiet --numprocesses auto --maxprocesses 4 "$@"
