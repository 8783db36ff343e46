# Every target sets up what it needs, in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
PINS ?=
BIN = $(VENV)/bin

.PHONY: demo test test-slow lint docs wheel notebooks benchmark gpu-check test-oldest clean

demo: $(VENV)/.has-core
	$(BIN)/python scripts/demo.py demo

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not slow"

# Those that take long to compile: the manual's examples, whole commands, and several processes.
test-slow: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m slow

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site, in build/site. A warning, such as one of a broken link, fails the build.
docs: $(VENV)/.has-docs
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning docs build/site

wheel: | $(BIN)/python
	$(BIN)/python -m pip wheel -q --no-deps --wheel-dir dist .

# Runs them without saving. `make notebooks SAVE=--inplace` renews their pictures.
notebooks: $(VENV)/.has-test
	TQDM_DISABLE=1 PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter-execute $(SAVE) notebooks/*.ipynb

benchmark: $(VENV)/.has-benchmark
	$(BIN)/python -m benchmarks $(NAMES)

# Compiles the solver for an A100 and a T4, which needs no card, and estimates the wait. CUDA's
# compiler weighs a gigabyte, and this JAX needs Python 3.12. `ALL=--all` adds networks.
gpu-check: .venv-gpu/.has-compiler
	.venv-gpu/bin/python -m benchmarks.gpu $(ALL)

.venv-gpu/.has-compiler: pyproject.toml
	python=$$(scripts/find_python.sh 3.13 3.12 3.14) && "$$python" -m venv .venv-gpu
	.venv-gpu/bin/python -m pip install -q -e . nvidia-cuda-nvcc-cu12 \
		$(addsuffix ==0.12.1,jax jax-cuda12-plugin jax-cuda12-pjrt)
	touch $@

# The tests, with every dependency at the lower bound that pyproject.toml declares.
test-oldest:
	$(MAKE) test VENV=.venv-oldest \
		PINS="$$(sed -n 's/^  "\([a-z0-9-]*\)>=\([0-9.]*\)",$$/\1==\2/p' pyproject.toml | xargs)"

clean:
	rm -rf .venv* build demo dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Python 3.11 or newer is needed; name one with PYTHON=python3.13"; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e . $(PINS)
	touch $@

# heyoka's source does not build without C++ libraries, so take its newest wheel.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --only-binary heyoka -e ".[$*]" $(PINS)
	touch $@
