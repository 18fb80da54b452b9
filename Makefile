PYTHON ?= python3
DEVICE ?= cpu
BIN := .venv/bin
READY := .venv/.ready

.PHONY: setup demo test test-slow lint bench

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: $(READY)
	$(BIN)/python samplers/rough_potential.py

test: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist loadgroup

test-slow: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist loadgroup -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(READY)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[bench]'
	$(BIN)/python benchmarks/peers.py --device $(DEVICE)
	$(BIN)/python benchmarks/accuracy.py --device $(DEVICE)
	$(BIN)/python benchmarks/whole_jobs.py --device $(DEVICE)
	$(BIN)/python benchmarks/scaling.py --device $(DEVICE)
	$(BIN)/python benchmarks/wasserstein.py --device $(DEVICE)
	$(BIN)/python benchmarks/pyro_posteriors.py
	$(BIN)/python benchmarks/nuts.py
	$(BIN)/python benchmarks/false_alarms.py
	$(BIN)/python benchmarks/right_or_warned.py
