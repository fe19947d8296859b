# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP_INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
VERSION_OF := $(BIN)/python -c 'import importlib.metadata as m, sys; print(m.version(sys.argv[1]))'

# JAX's compiler for NVIDIA cards, without the libraries that only a card needs. It is kept apart,
# or JAX would look for a card whenever it starts.
PLUGIN := $(VENV)/cuda-plugin
WITH_PLUGIN := JAX_PLATFORMS=cpu PYTHONPATH=$(PLUGIN)
# What `benchmark-gpu` installs if it finds an NVIDIA driver. An older driver needs cuda12.
CUDA ?= cuda13

# The oldest JAX that pyproject.toml allows, which goes in front of the environment's own.
OLDEST := $(VENV)/oldest-jax
OLDEST_VERSION := $(shell sed -n 's/^dependencies = \["jax>=\([0-9.]*\)".*/\1/p' pyproject.toml)

# What each extra is for. The others are installed alone by the targets that use them.
IMPORTS_bench := from jaxcg import bench; bench.cutest(['ROSENBR'])
# Flax's NNX is left out: it reads JAX's private names, so a new JAX can break it for some weeks.
IMPORTS_examples := import examples.deblur, examples.digits, examples.voxels, flax
IMPORTS_peers := import benchmarks.peers, benchmarks.realistic, jaxopt, optimistix, pycgdescent, pymanopt

.PHONY: demo test test-quick test-oldest test-extras test-h100 lint docs notebooks benchmarks benchmark-gpu

demo: $(VENV)/.examples
	$(BIN)/python examples/digits.py

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 $(PYTEST_ARGS)

test-quick:
	$(MAKE) test PYTEST_ARGS="-m quick $(PYTEST_ARGS)"

# An environment that has that JAX anyway has been covered by `test`.
test-oldest: $(VENV)/.test
	[ "$$($(VERSION_OF) jax)" = $(OLDEST_VERSION) ] || \
		{ $(MAKE) $(OLDEST) && PYTHONPATH=$(OLDEST) $(MAKE) test-quick; }

test-extras: extra-bench extra-examples extra-peers

extra-%:
	$(PYTHON) -m venv --clear $(VENV)-extra
	$(VENV)-extra/bin/python -m pip install --quiet --disable-pip-version-check --no-compile ".[$*]"
	$(VENV)-extra/bin/python -c "$(IMPORTS_$*)"
	rm -r $(VENV)-extra

test-h100: $(PLUGIN)
	$(WITH_PLUGIN) $(BIN)/python -m pytest -q tests/gpu/test_h100.py $(PYTEST_ARGS)

benchmark-gpu: $(VENV)/.test
ifeq ($(shell nvidia-smi -L 2>/dev/null | grep -c '^GPU'),0)
	-$(MAKE) $(PLUGIN)
	$(WITH_PLUGIN) $(BIN)/python -m benchmarks.gpu $(BENCHMARK_ARGS)
else
	$(PIP_INSTALL) "jax[$(CUDA)]"
	$(BIN)/python -m benchmarks.gpu $(BENCHMARK_ARGS)
endif

# Every figure in docs/performance.md, as reports in results/. It takes several hours.
benchmarks: $(VENV)/.peers
	$(BIN)/python -m benchmarks.realistic --seed 3
	$(BIN)/python -m benchmarks.realistic --stops ftol
	$(BIN)/python -m benchmarks.reliability
	$(BIN)/python -m benchmarks.reliability --extra 70 --scale 0.2
	for study in all-methods benrabia li-zhao babaie-kafaki sharee-khatab; do \
		$(BIN)/python -m benchmarks.papers $$study || exit; done
	$(BIN)/python -m benchmarks.nist
	for set in cutest bounded coupled; do $(BIN)/python -m benchmarks.peers --set $$set || exit; done
	for name in batch overhead single_precision raw_units warm_starts derivatives; do \
		$(BIN)/python -m benchmarks.$$name || exit; done

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.docs
	$(BIN)/python notebooks/run.py --quick

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "jaxcg needs Python 3.11 or later: make PYTHON=python3.12 ..."; exit 1; }
	$(PYTHON) -m venv $(VENV)

# The plugin works only with the JAX of its own version, and can be published later than that JAX.
# So take the newest plugin that is not ahead of the environment, and put its JAX beside it.
$(PLUGIN): $(VENV)/.test
	rm -rf $@ $@.partial
	$(PIP_INSTALL) --no-deps --target $@.partial "jax-cuda13-pjrt<=$$($(VERSION_OF) jaxlib)"
	version=$$(PYTHONPATH=$@.partial $(VERSION_OF) jax-cuda13-pjrt) && \
		$(PIP_INSTALL) --no-deps --target $@.partial \
		jax-cuda13-plugin==$$version jax==$$version jaxlib==$$version
	mv $@.partial $@

$(OLDEST): pyproject.toml | $(BIN)/python
	rm -rf $@
	$(PIP_INSTALL) --no-deps --target $@ jax==$(OLDEST_VERSION) jaxlib==$(OLDEST_VERSION)

# One stamp for each extra.
.PRECIOUS: $(VENV)/.%
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(PIP_INSTALL) --editable ".[$*]"
	@touch $@
