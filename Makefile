# Every target sets up the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadgroup --no-loadscope-reorder

.PHONY: demo test test-jax lint docs pictures figures notebooks delivery

demo: $(VENV)/.plot
	$(BIN)/jaxspec demo

test: $(VENV)/.dev $(if $(ALL),$(VENV)/.docs)
	$(PYTEST) $(if $(ALL),,-m "not slow")

test-jax: $(VENV)/.dev
	$(PYTEST) -m jax_version

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/.docs
	PATH="$(abspath $(BIN)):$$PATH" zensical build --clean --strict

pictures: $(VENV)/.docs
	$(BIN)/python -m tools.manual

figures: $(VENV)/.dev
	$(BIN)/python -m benchmarks --write $(if $(RECORDS),--records $(RECORDS))

notebooks: $(VENV)/.dev
	ls notebooks/*.ipynb | PATH="$(abspath $(BIN)):$$PATH" xargs -n 1 -P 2 jupyter-execute $(NOTEBOOK_FLAGS)

delivery: $(VENV)/.dev
	bash .ci/delivery $(abspath $(BIN))/python

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxspec needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.plot $(VENV)/.dev $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
