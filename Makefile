PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test docs lint fuzz campaign intel bench papers setup

demo: setup
	$(BIN)/fieldmesh demo

# More workers than cores: the tests on virtual boards mostly wait for the wall clock.
test: setup
	$(BIN)/pytest -n 3 --dist worksteal

docs: setup
	$(BIN)/python tools/command_reference.py

fuzz: setup
	$(BIN)/python fuzz/run.py

lint: setup .venv/mpstubs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy
	$(BIN)/mypy --config-file .ci/mypy-firmware.ini

# CAMPAIGN="budget --schedules 500 --workers 8" picks a task, a size and the processes.
campaign: setup
	$(BIN)/python -m benchmarks.campaign $(CAMPAIGN)

intel: setup
	FIELDMESH_EVERY_ROW=1 $(BIN)/pytest -q -s tests/host/tasks/field/test_field_intel_lab.py

# Each fails if a figure misses its bound. BENCH="engines soak" picks some.
BENCH ?= engines answers work slots subspace_weights kernel_round node_memory soak consensus separation \
	collaboration collaboration_error precoding prediction quantities reading month battery update virtual_boards
bench: setup .venv/peers
	@for name in $(BENCH); do echo; echo "== $$name"; $(BIN)/python -m benchmarks.$$name || exit; done

# PAPERS="subspace precoding" picks some.
papers: setup
	$(BIN)/python -m benchmarks.papers.run $(PAPERS)

setup: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	touch $@

.venv/peers: | .venv/installed
	$(BIN)/python -m pip install --quiet --no-deps --target $@ tvopt==0.2.7

.venv/mpstubs: | .venv/installed
	$(BIN)/python -m pip install --quiet --target $@ "micropython-esp32-stubs==1.29.*"
