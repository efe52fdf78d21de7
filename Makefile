PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)

.PHONY: demo test lint container-test lock

demo: $(VENV)/.demo
	sh docs/demo.sh

test: $(VENV)/.dev
	pytest -n auto --dist worksteal

lint: $(VENV)/.dev
	ruff check .
	ruff format --check .
	mypy
	lint-imports --no-cache

container-test: $(VENV)/.demo
	sh containers/test.sh

# The images' pinned dependencies.
lock: $(VENV)/.demo
	pip install --quiet uv
	uv pip compile --quiet --no-header --no-annotate --generate-hashes --python-version 3.11 --extra mpi \
		pyproject.toml containers/extra.in -o containers/cpu.lock
	uv pip compile --quiet --no-header --no-annotate --generate-hashes --python-version 3.11 --extra mpi --extra cuda12 \
		pyproject.toml containers/extra.in -o containers/cuda.lock

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/.%
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
