PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv-lowest

# uv installs in seconds what takes pip minutes. pip takes over where uv cannot reach the packages.
install = $(1)/bin/python -m pip install --quiet uv \
	&& $(1)/bin/uv pip install --quiet --python $(1)/bin/python $(2) \
	|| $(1)/bin/python -m pip install --quiet $(2)

.PHONY: demo test test-all test-lowest test-slurm benchmarks gallery docs

demo: .venv/.run
	$(BIN)/regrid demo

test: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

test-all: test
	$(BIN)/pytest -q -n 2 --dist loadfile -m slow

test-lowest: $(LOWEST)/.test
	$(LOWEST)/bin/pytest -q -n 2 --dist loadfile

# Not part of CI: it needs root, and Debian's slurm-wlm and munge.
test-slurm: .venv/.test
	$(call install,.venv,dask-jobqueue)
	$(BIN)/pytest -q tests/pipelines/slurm.py

benchmarks: .venv/.benchmarks
	$(BIN)/python -m benchmarks

gallery: .venv/.run
	$(BIN)/python -m gallery

docs: .venv/.docs
	$(BIN)/mkdocs build
	@echo "Open site/index.html. To search it without a network, run $(BIN)/mkdocs serve."

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.test .venv/.benchmarks .venv/.docs: .venv/.%: pyproject.toml | $(BIN)/python
	$(call install,.venv,--editable ".[$*]")
	touch $@

# Every "name>=version" among the dependencies in pyproject.toml is installed at that very version.
$(LOWEST)/.test: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	sed -n '/^dependencies/,/^\[project.scripts/p' pyproject.toml | grep -o '"[^"]*>=[^"]*"' \
		| sed -e 's/"//g' -e 's/\[.*\]//' -e 's/>=/==/' > $(LOWEST)/floors.txt
	$(call install,$(LOWEST),--constraint $(LOWEST)/floors.txt --editable ".[test]")
	touch $@
