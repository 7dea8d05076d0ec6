# Every target does its own set-up, in a virtual environment under the checkout.
# docs/install.md describes them.

PYTHON ?= python3
VENV ?= .venv
WERROR ?= false
# Extra arguments for pytest, as in: make test TESTS="tests/test_solve.py -k rtol"
TESTS ?=
# The scripts that `make bench` runs, as in BENCH="targets peers"; by default all.
BENCH ?=

BIN := $(VENV)/bin
# Meson looks for Ninja on the PATH.
IN_VENV := PATH="$$(cd $(BIN) && pwd):$$PATH"
INSTALL := $(IN_VENV) $(BIN)/python -m pip install --quiet --no-build-isolation
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile
SANITIZED := PYTHONPATH="$(CURDIR)/build/sanitized" ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 \
	UBSAN_OPTIONS=print_stacktrace=1 \
	LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so.6)"

.PHONY: demo test test-newest test-clang test-aarch64 lint docs pictures bench sanitize wheels check-install clean
.NOTPARALLEL:

demo: install-plot
	$(BIN)/nsgrid demo

test: install-test
	$(PYTEST) $(TESTS)

test-newest test-clang test-aarch64: test-%:
	$(PYTHON) tools/platforms.py $* $(TESTS)

lint: install-test,lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Any warning, such as a broken link, is an error. The reference imports the adapters.
docs: install-docs,gstools,verde
	rm -rf build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going docs build/site
	@echo "Open build/site/index.html"

pictures: install-test
	$(BIN)/python tools/pages.py

# Python itself is not instrumented, so the runtime is preloaded, and its own leaks are ignored.
# The runtime also needs the C++ library from the start, for SciPy's exceptions.
sanitize: install-test
	$(INSTALL) --no-deps --upgrade --target build/sanitized -Cbuild-dir=$(VENV)/build-sanitized \
		-Csetup-args=-Db_sanitize=address,undefined -Csetup-args=-Db_lundef=false \
		-Csetup-args=-Dbuildtype=debugoptimized -Csetup-args=-Db_ndebug=false \
		-Csetup-args=-Dc_args=-fno-sanitize-recover=all .
	$(SANITIZED) $(BIN)/python -c 'from nsgrid._native import core; assert "sanitized" in core.__file__'
	$(SANITIZED) $(PYTEST) --capture=sys -m "not memory" $(TESTS)

# debiased-spatial-whittle asks for NumPy 1, but works with NumPy 2, which the others should have.
bench: install-plot,io,distributed
	$(BIN)/python -m pip install --quiet -r bench/requirements.txt
	$(BIN)/python -m pip install --quiet --no-deps debiased-spatial-whittle~=2.2
	$(BIN)/python bench/run.py $(BENCH)

wheels: $(VENV)/ready
	$(BIN)/python -m pip install --quiet build auditwheel patchelf pyelftools
	$(IN_VENV) $(BIN)/python tools/wheels.py build

check-install: wheels
	$(BIN)/python tools/wheels.py check-wheels
	$(BIN)/python tools/wheels.py check-sources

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
