PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint generated benchmark

demo: $(VENV)/.installed
	$(BIN)/qcstage demo demo

test: $(VENV)/.installed
	$(BIN)/pytest -n auto --dist worksteal

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

# The JSON Schemas and the profile's key tables, from the models.
generated: $(VENV)/.installed
	$(BIN)/python -m qcstage.site_setup.reference

benchmark: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[benchmark]"
	$(BIN)/python -m benchmarks.speed resident peers

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[test,lint]"
	touch $@
