# Every target does its own set-up, in a virtual environment under the checkout.
# docs/install.md describes them.

PYTHON ?= python3
VENV ?= .venv
WERROR ?= false
# Extra arguments for pytest, as in: make test TESTS="tests/test_solve.py -k rtol"
TESTS ?=

BIN := $(VENV)/bin
# Meson looks for Cython and Ninja on the PATH.
INSTALL := PATH="$$(cd $(BIN) && pwd):$$PATH" $(BIN)/python -m pip install --quiet --no-build-isolation
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: demo test lint clean
.NOTPARALLEL:

demo: install-plot
	$(BIN)/nsgrid demo

test: install-test
	$(PYTEST) $(TESTS)

lint: install-test,lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

clean:
	rm -rf build dist .mypy_cache .pytest_cache .ruff_cache

# Installs the package with the extras named after the dash. It runs every time, and recompiles
# only what has changed. An extension left inside the checkout would be loaded first, so it goes.
install-%: $(VENV)/ready FORCE
	@rm -f nsgrid/_native/_core.*.so
	$(INSTALL) -Cbuild-dir=$(VENV)/build -Csetup-args=-Dwerror=$(WERROR) ".[$*]"

$(VENV)/ready: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "nsgrid needs Python 3.11 or later. Name one: make $(MAKECMDGOALS) PYTHON=python3.12"; exit 1; }
	test -f $@ || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -c 'import tomllib; print(*tomllib.load(open("$<", "rb"))["build-system"]["requires"], sep="\n")' \
		> $(VENV)/build-requirements.txt
	$(BIN)/python -m pip install --quiet "pip>=23.1" ninja -r $(VENV)/build-requirements.txt
	@touch $@

FORCE:
