PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: test demo lint docs bench sweep pictures install-check

test: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 --dist loadfile

demo: $(VENV)/.examples
	$(BIN)/python examples/yogurt.py
	$(BIN)/python examples/sp500_volatility.py
	$(BIN)/python examples/interest_rates.py

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/sphinx-build -W --keep-going -q docs docs/_build

bench: $(VENV)/.bench .venv-isssm/.ready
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
