PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test benchmarks gallery

demo: .venv/.run
	$(BIN)/regrid demo

test: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -q -n 2 --dist loadfile

benchmarks: .venv/.benchmarks
	$(BIN)/python -m benchmarks

gallery: .venv/.run
	$(BIN)/python -m gallery

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.test .venv/.benchmarks: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
