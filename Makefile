PYTHON ?= python3
BIN := .venv/bin

# uv installs much faster than pip, but does not read pip.conf. `make UV=` uses pip in any case.
UV ?= $(shell PATH="$(BIN):$$PATH" command -v uv)
INSTALL = $(if $(UV),"$(UV)" pip install --python .venv,$(BIN)/python -m pip install --no-compile) --editable

# pip would compile every module, and print nothing for up to a minute. Python compiles those in use instead.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint test-compose bench

demo: .venv/.base
	$(BIN)/sensors-sim demo

test: .venv/.test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

lint: .venv/.test .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-compose: .venv/.test
	$(BIN)/python -m pytest tests/compose/live.py

bench: .venv/.bench
	$(BIN)/python -m benchmarks

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "covnet needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

# Each marker stands for one installed extra, and is made again when the dependencies change.
.venv/.base: pyproject.toml | $(BIN)/python
	@echo "Installing covnet into .venv$(if $(UV),,; the first time takes a few minutes with pip)."
	$(INSTALL) .
	@touch $@

.venv/.%: pyproject.toml | $(BIN)/python
	$(INSTALL) '.[$*]'
	@touch $@
