#!/usr/bin/env bash
# Install nsgp by each given route (wheel, sdist, git) in a fresh environment outside the
# checkout, and run the README's example there. The wheel is built from the sdist.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export PIP_DISABLE_PIP_VERSION_CHECK=1 MPLBACKEND=Agg
cd "$work"

"${PYTHON:-python3}" -m venv builder
builder/bin/pip install --quiet build
builder/bin/python -m build --sdist --outdir dist "$root" > build.log 2>&1 || { cat build.log; exit 1; }
awk '/^```python/ {on = !seen++; next} /^```/ {on = 0} on' "$root/README.md" > example.py
test -s example.py

for route in "$@"; do
    case $route in
        wheel) builder/bin/pip wheel --quiet --no-deps --wheel-dir dist dist/*.tar.gz
               source=$(echo dist/*.whl) ;;
        sdist) source=$(echo dist/*.tar.gz) ;;
        git) source="git+file://$root" ;;
        *) echo "unknown route: $route" >&2; exit 2 ;;
    esac
    "${PYTHON:-python3}" -m venv "env-$route"
    "env-$route/bin/pip" install --quiet --no-compile "$source"
    "env-$route/bin/python" example.py
    ls "env-$route"/lib/*/site-packages/nsgp/{py.typed,_ext/cpu.pyi} > /dev/null
    echo "$route: the README's example ran"
done
