PYTHON ?= python3
BIN := .venv/bin
BENCHMARKS := two_level spatial maps meshes laplace tmb fields gallery grids reparam surveys samplers sparse minibatches training growth trust gpu

# The install compiles no bytecode, so Python must be free to cache the little that gets imported.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-newest docs outputs notebooks lint quick-lint bench $(BENCHMARKS:%=bench-%)

demo: .venv/installed
	$(BIN)/python examples/membrane.py

# Each of the two workers has one core, so spare threads must not spin on it.
PYTEST := OMP_NUM_THREADS=1 OMP_WAIT_POLICY=passive $(BIN)/pytest -q -n 2 --dist worksteal

# mypy uses one core, so it runs beside the tests.
test: quick-lint
	$(BIN)/mypy & $(PYTEST) -m "not slow"; tests=$$?; wait $$! && exit $$tests

test-all: lint docs .venv/installed-long
	$(PYTEST)

# The quick tests on the newest versions that pyproject.toml allows. Not for CI: it downloads several GB,
# and its result changes with each release upstream.
test-newest:
	$(PYTHON) -m venv --clear .venv-newest
	.venv-newest/bin/pip install --quiet --no-compile -e ".[test]"
	.venv-newest/bin/pip list | grep -iE '^(torch|pyro-ppl|gpytorch|numpy|scipy|numba|arviz|pandas) '
	.venv-newest/bin/pytest -q -n 2 --dist worksteal -m "not slow"

docs: .venv/installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m docs.site.build

outputs: notebooks
	$(BIN)/python -m docs.site.outputs

notebooks: .venv/installed-long
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/jupyter execute --inplace notebooks/*.ipynb

lint: quick-lint
	$(BIN)/mypy

quick-lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports

bench: $(BENCHMARKS:%=bench-%)

# One benchmark, or some of its parts: make bench-two_level PARTS="numpyro scaling"
$(BENCHMARKS:%=bench-%): bench-%: .venv/installed .venv-peers/installed
	$(BIN)/python -m benchmarks.$* $(PARTS)

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile -c constraints.txt torch==2.13.0 -e ".[test]"
	touch $@

.venv/installed-long: .venv/installed
	$(BIN)/pip install --quiet -c constraints.txt -e ".[long-test]"
	touch $@

.venv/installed-docs: .venv/installed
	$(BIN)/pip install --quiet -c constraints.txt -e ".[docs]"
	touch $@

.venv-peers/installed: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet -r $<
	touch $@

.NOTPARALLEL:
