PYTHON ?= python3
VENV ?= .venv
LOWEST ?= .venv-lowest
BIN := $(VENV)/bin

.PHONY: test test-bounds test-lowest demo examples lint docs bench sweep pictures install-check

test: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 --dist loadfile

# Kernels do not check their indices. Here numba does, on a model of each kind.
test-bounds: $(VENV)/.test
	NUMBA_BOUNDSCHECK=1 $(BIN)/python -m pytest tests/test_sweep.py -k random_models

# Each dependency at its floor, which needs Python 3.11. Pass options as in: TESTS="tests/kriging -x"
test-lowest: $(LOWEST)/.ready
	$(LOWEST)/bin/python -m pytest -n 2 --dist loadfile $(TESTS)

$(LOWEST)/.ready: pyproject.toml
	PYENV_VERSION=3.11 python3.11 -m venv $(LOWEST)
	grep -oE '[a-z][a-z0-9-]*>=[0-9.]+' $< | sed 's/>=/==/' > $(LOWEST)/floors.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/floors.txt --editable ".[test]"
	touch $@

# In full, the yogurt example goes on to a minute of NUTS.
demo: $(VENV)/.examples
	$(BIN)/python examples/contraception.py --quick
	$(BIN)/python examples/yogurt.py --quick
	$(BIN)/python examples/sp500_volatility.py
	$(BIN)/python examples/interest_rates.py

examples: $(VENV)/.examples
	for script in examples/*.py; do $(BIN)/python $$script || exit 1; done

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/sphinx-build -W --keep-going -q docs docs/_build

# `particles` asks for NumPy 1, but runs on 2.
bench: $(VENV)/.bench .venv-isssm/.ready
	$(BIN)/python -m pip install --quiet --no-deps particles
	ISSSM_PYTHON=.venv-isssm/bin/python $(BIN)/python -m benchmarks.table

# Pass options as in: make sweep SWEEP="--seed 7 --kinds diffusion"
sweep: $(VENV)/.examples
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.sweep $(SWEEP)

# This peer pins JAX, so it has a venv of its own.
.venv-isssm/.ready:
	$(PYTHON) -m venv .venv-isssm
	.venv-isssm/bin/python -m pip install --quiet isssm
	touch $@

pictures: $(VENV)/.examples
	$(BIN)/python -m docs.make_pictures

install-check:
	bash .ci/install-check $(PYTHON)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
