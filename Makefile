PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check install --quiet
CYTHON := $(foreach in,nsgp/_ext nsgp/_ext/*,$(wildcard $(in)/*.pyx $(in)/*.px[di]))
CORE := setup.py pyproject.toml $(CYTHON) $(wildcard nsgp/_ext/support/*.h)
PLUGINS := $(wildcard plugins/nsgp-*)
PLUGIN_CODE := $(wildcard plugins/*/*.py plugins/*/nsgp_*/*.py)
# Each test process gets one thread; tests of threading ask for more themselves.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(abspath $(BIN))/python -m pytest -n auto --maxprocesses 4

.PHONY: demo test test-quick lint docs test-sanitized test-clang test-oldest test-install

demo: $(VENV)/.nsgp
	$(BIN)/python examples/demo.py

test: $(VENV)/.test $(VENV)/.plugins
	$(PYTEST)

# The quicker test files of each layer, from the core upwards.
QUICK := kernel ordering likelihoods tilted mixture_summaries warped_summaries compiled \
    alignment cf_input cells dimensions calendars geodataframes \
    multiscale bounded_multiscale family_input predictors registry progress \
    posterior transformed_posterior writer migrations saved_models \
    laplace_search plan rules reparameterizations gaussian_flow \
    advice transformed_results zonal variogram plot_labels \
    interface docstrings
# One test for each layer whose files are all slow.
QUICK_TESTS := sampling.py::test_laplace_is_close_to_mcmc_and_says_so \
    executors.py::test_workers_end_quietly \
    checking.py::test_loo_matches_the_closed_form \
    auto.py::test_repeated_sites_and_categories \
    sklearn.py::test_cross_validation_matches_fits_by_hand_and_prints_nothing
test-quick: $(VENV)/.test $(VENV)/.plugins
	$(PYTEST) -q $(QUICK:%=tests/test_%.py) $(QUICK_TESTS:%=tests/test_%) plugins/nsgp-elliptical-slice

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH=$(abspath $(BIN)):$$PATH cython-lint $(CYTHON)
	$(BIN)/mypy nsgp $(PLUGIN_CODE)

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# Build a copy of the tree in folder $(1) with settings $(2), so that the usual build stays.
define build_copy
rm -rf $(1) && mkdir -p $(1)
tar c --exclude='*.so' nsgp tests plugins examples benchmarks docs setup.py pyproject.toml \
    README.md LICENSE | tar x -C $(1)
$(PIP) "setuptools>=77" "cython>=3.1"
cd $(1) && $(2) $(abspath $(BIN))/python setup.py --quiet build_ext --inplace
endef

# Needs gcc.
test-sanitized: $(VENV)/.test $(VENV)/.plugins
	$(call build_copy,build/sanitized,NSGP_SANITIZE=1)
	cd build/sanitized && PYTHONPATH=$$PWD NSGP_SHARED=$${NSGP_SHARED:-$(abspath ../shared)} \
	    LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
	    ASAN_OPTIONS=detect_leaks=0:quarantine_size_mb=16 $(PYTEST)

# As on macOS: clang, and no OpenMP. With OPENMP=1, the build uses it if it finds it.
OPENMP ?= 0
test-clang: $(VENV)/.test $(VENV)/.plugins
	$(call build_copy,build/clang,CC=clang NSGP_OPENMP=$(OPENMP))
	cd build/clang && PYTHONPATH=$$PWD NSGP_SHARED=$${NSGP_SHARED:-$(abspath ../shared)} $(PYTEST)

# The suite with every dependency at its lower bound. SUITE=test-sanitized does both at once.
SUITE ?= test
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install --quiet $$(sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml) -e ".[test]"
	touch .venv-oldest/.nsgp .venv-oldest/.test
	$(MAKE) $(SUITE) VENV=.venv-oldest

# The README's example, outside the checkout. ROUTES may list wheel, sdist and git.
ROUTES ?= wheel
test-install:
	PYTHON=$(PYTHON) bash tests/install.sh $(ROUTES)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.nsgp: $(CORE) | $(BIN)/python
	$(PIP) -e .
	touch $@

# An extra's packages alone, so that the core is not compiled again.
$(VENV)/.test $(VENV)/.lint $(VENV)/.docs: $(VENV)/.%: $(VENV)/.nsgp
	$(BIN)/python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))\
	['project']['optional-dependencies']['$*'], sep='\n')" > $@.txt
	$(PIP) -r $@.txt
	touch $@

# The test extra brings setuptools, so that each plugin need not fetch its own.
$(VENV)/.plugins: $(VENV)/.test $(PLUGIN_CODE) $(wildcard plugins/*/pyproject.toml)
	$(PIP) --no-deps --no-build-isolation --force-reinstall $(PLUGINS:%=./%)
	touch $@
