PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DATA ?= data

.PHONY: demo test docs installs data reproduce benchmark

demo: $(VENV)/.has-excel
	$(BIN)/trisplit demo --plot demo.png

# The tests run in two processes, so each gets one BLAS thread.
test: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2
	$(BIN)/python docs/site/build.py build/manual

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
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@
