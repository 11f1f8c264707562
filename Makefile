PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DATA ?= data

.PHONY: demo test lint docs installs data reproduce benchmark

demo: $(VENV)/.has-excel
	$(BIN)/trisplit demo --plot demo.png

# Each stage runs in two processes, so each gets one BLAS thread.
test: export OPENBLAS_NUM_THREADS = 1
test: $(VENV)/.has-dev
	$(MAKE) -j 2 lint docs
	$(BIN)/pytest -q -n 2 --dist worksteal

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	$(BIN)/python docs/site/build.py build/manual

# ARGS may name some of: wheel git lowest newest.
installs: $(VENV)/.has-installs
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.installs $(ARGS)

data: $(VENV)/.has-reproduce
	$(BIN)/python -m reproduce.download $(DATA)

reproduce: $(VENV)/.has-reproduce
	$(BIN)/python -m reproduce $(DATA) $(ARGS)

benchmark: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks $(DATA) $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	@touch $@ $(if $(filter dev,$*),$(VENV)/.has-docs)
