#!/usr/bin/env bash
# Install nsgp by each given route (wheel, sdist, git) in a fresh environment outside the
# checkout, and run the README's example there: without the extras, and then with them.
# The wheel is built from the sdist.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export PIP_DISABLE_PIP_VERSION_CHECK=1 MPLBACKEND=Agg
cd "$work"

"${PYTHON:-python3}" -m venv builder
builder/bin/pip install --quiet build
builder/bin/python -m build --sdist --outdir dist "$root" > build.log 2>&1 || { cat build.log; exit 1; }
block() { awk -v n="$1" '/^```python/ {on = ++seen == n; next} /^```/ {on = 0} on' "$root/README.md"; }
block 1 > example.py
block 2 | cat example.py - > raster.py
test -s example.py
echo 'import nsgp; nsgp.sklearn.SpatialRegressor()' > estimator.py
echo 'import nsgp; nsgp.grid((0, 0, 1, 1), 0.5)' > cells.py

for route in "$@"; do
    case $route in
        wheel) builder/bin/pip wheel --quiet --no-deps --wheel-dir dist dist/*.tar.gz
               source=$(echo dist/*.whl) ;;
        sdist) source=$(echo dist/*.tar.gz) ;;
        git) source="git+file://$root" ;;
        *) echo "unknown route: $route" >&2; exit 2 ;;
    esac
    "${PYTHON:-python3}" -m venv "env-$route"
    python="env-$route/bin/python"
    "$python" -m pip install --quiet --no-compile "$source"
    "$python" -W error::UserWarning example.py
    ls "env-$route"/lib/*/site-packages/nsgp/{py.typed,__init__.pyi,_ext/cpu.pyi} > /dev/null
    echo "$route: the README's example ran without the extras"

    # Each extra is installed as its own error says.
    for script in cells.py estimator.py; do
        if "$python" "$script" 2> error.log; then echo "$script needs no extra" >&2; exit 1; fi
        extra=$(sed -n 's/.*python -m pip install "\(nsgp\[.*\]\)"$/\1/p' error.log | tail -n 1)
        test -n "$extra" || { cat error.log; exit 1; }
        "$python" -m pip install --quiet --no-compile "$extra"
        "$python" "$script"
    done
    rm -f height.tif
    "$python" -W error::UserWarning raster.py > /dev/null
    test -s height.tif
    echo "$route: the README's examples ran with the extras"
done
