PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test fuzz lint bench papers setup

demo: setup
	$(BIN)/fieldmesh demo

# More workers than cores: the tests on virtual boards mostly wait for the wall clock.
test: setup
	$(BIN)/pytest -n 3 --dist worksteal

fuzz: setup
	$(BIN)/python fuzz/run.py

lint: setup .venv/mpstubs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy
	$(BIN)/mypy --config-file .ci/mypy-firmware.ini

# PAPERS="subspace precoding" picks some.
papers: setup
	$(BIN)/python benchmarks/papers/run.py $(PAPERS)

setup: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	touch $@

.venv/mpstubs: | .venv/installed
	$(BIN)/python -m pip install --quiet --target $@ "micropython-esp32-stubs==1.29.*"
