#!/usr/bin/env bash
# Builds tkwant 1.1.0 and this project into .venv-tkwant. Needs Python 3.11, a C compiler
# and an MPI library (on Debian: apt-get install libopenmpi-dev).
set -euo pipefail
cd "$(dirname "$0")/.."
command -v mpicc >/dev/null || { echo "mpicc is missing; install libopenmpi-dev" >&2; exit 1; }
"${PYTHON:-python3}" -m venv --clear .venv-tkwant
pip="$PWD/.venv-tkwant/bin/pip"
"$pip" install --quiet "numpy>=2,<2.5" scipy "cython>=3" setuptools wheel tinyarray mpi4py sympy
"$pip" install --quiet --use-pep517 --no-build-isolation \
    --config-settings=--build-option=--cython kwant
"$pip" install --quiet "cython<3" kwantspectrum -e .

# The C files that tkwant ships predate NumPy 2, so they are generated again.
source=$(mktemp -d)
trap 'rm -rf "$source"' EXIT
"$pip" download --quiet --no-deps --no-build-isolation --no-binary tkwant -d "$source" tkwant==1.1.0
tar -xzf "$source"/tkwant-*.tar.gz -C "$source" --strip-components 1
find "$source/tkwant" -name '*.pyx' | while read -r file; do rm -f "${file%.pyx}.c"; done
"$pip" install --quiet --no-deps --no-build-isolation "$source"
touch .venv-tkwant/.installed
