PYTHON ?= python3
DEVICE ?= cpu
BIN := .venv/bin
READY := .venv/.ready

# The first release of torch after the pinned one, whose wheel on PyPI is the CUDA build.
TRITON_TORCH := torch==2.14.1
OLDEST_TORCH := torch==2.6.0
# What depends on torch's private names, or on how its operations behave.
VERSION_TESTS := -m '' tests/integration/test_versions.py

.PHONY: setup demo docs test test-slow test-faults test-triton test-versions lint bench

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: $(READY)
	$(BIN)/python samplers/rough_potential.py

test: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist loadgroup
	$(BIN)/pytest --numprocesses 2 -m 'pretend_gpu and not slow' tests/devices

test-slow: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist loadgroup -m 'slow and not pretend_gpu'
	$(BIN)/pytest -m 'slow and pretend_gpu' tests/devices

test-faults: $(READY)
	$(BIN)/python tests/planted_faults.py

# Each of these environments takes about 6 GB.
.venv-triton/.ready: TORCH := $(TRITON_TORCH)
.venv-oldest/.ready: TORCH := $(OLDEST_TORCH)
.venv-newest/.ready: TORCH := torch
.venv-%/.ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --upgrade '$(TORCH)' pytest hypothesis --editable .
	touch $@

test-triton: .venv-triton/.ready
	.venv-triton/bin/pytest -m triton tests/triton
	TRITON_INTERPRET=1 .venv-triton/bin/pytest -m triton tests/triton

test-versions: .venv-oldest/.ready .venv-newest/.ready
	.venv-oldest/bin/pytest $(VERSION_TESTS)
	.venv-newest/bin/pytest $(VERSION_TESTS)

docs: $(READY)
	$(BIN)/mkdocs build --strict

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
	$(BIN)/python benchmarks/networks.py
	$(BIN)/python benchmarks/training.py
	$(BIN)/python benchmarks/scaling.py --device $(DEVICE)
	$(BIN)/python benchmarks/wasserstein.py --device $(DEVICE)
	$(BIN)/python benchmarks/long_summary.py
	$(BIN)/python benchmarks/pyro_posteriors.py
	$(BIN)/python benchmarks/nuts.py
	$(BIN)/python benchmarks/tempering.py
	$(BIN)/python benchmarks/launches.py
	$(BIN)/python benchmarks/false_alarms.py
	$(BIN)/python benchmarks/right_or_warned.py
