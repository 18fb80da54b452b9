PYTHON ?= python3
DEVICE ?= cpu
BIN := .venv/bin
READY := .venv/.ready

# The first release of torch after the pinned one, whose wheel on PyPI is the CUDA build.
TRITON_TORCH := torch==2.14.1
OLDEST_PYTHON ?= python3.10
NEWEST_PYTHON ?= python3.14
# Where the environments for other versions and platforms are made.
ENVS ?= .
# What depends on torch's private names, on Python's bytecode, on LLVM or on ArviZ.
VERSION_TESTS := -m '' tests/integration/test_versions.py tests/compiler/capture/test_purity.py \
	tests/compiler/native/test_cuda.py tests/results/test_arviz.py
# What depends on the processor or the system: the compiler, the kernels, checkpoints, the command.
PLATFORM_TESTS := @tests/platforms/tests.txt

.PHONY: setup demo docs test test-slow test-faults test-triton test-versions lint bench
.PHONY: test-combinations test-platforms test-arm64 test-windows

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	@# Twice as fast as pip, on every core. Some packages hold files that are for other Pythons.
	$(BIN)/python -W ignore -m compileall -qq -j 0 -x '/tests/' .venv/lib || true
	touch $@

demo: $(READY)
	$(BIN)/python samplers/rough_potential.py

# The tests of a file share fixtures and compiled code, so each file goes to one process.
test: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist loadfile
	$(BIN)/pytest --numprocesses 2 -m 'pretend_gpu and not slow' tests/devices

test-slow: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist loadgroup -m 'slow and not pretend_gpu'
	$(BIN)/pytest -m 'slow and pretend_gpu' tests/devices

test-faults: $(READY)
	$(BIN)/python tests/planted_faults.py

test-combinations: $(READY)
	$(BIN)/python tests/every_combination.py

# Each of these environments takes about 6 GB.
$(ENVS)/.venv-triton/.ready: PINS := $(TRITON_TORCH)
$(ENVS)/.venv-oldest/.ready: PINS := torch==2.6.0 llvmlite==0.45.0 cuda-bindings==12.8.0
$(ENVS)/.venv-oldest/.ready: override PYTHON := $(OLDEST_PYTHON)
$(ENVS)/.venv-newest/.ready: PINS := torch llvmlite cuda-bindings 'arviz>=1'
$(ENVS)/.venv-pyro/.ready: PINS := --editable '.[pyro]' 'arviz>=1'
$(ENVS)/.venv-newest/.ready $(ENVS)/.venv-pyro/.ready: override PYTHON := $(NEWEST_PYTHON)
$(ENVS)/.venv-%/.ready: pyproject.toml
	test -d $(@D) || $(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --upgrade $(PINS) pytest pytest-xdist hypothesis einops \
		--editable '.[arviz]'
	touch $@

test-triton: $(ENVS)/.venv-triton/.ready
	$(<D)/bin/pytest -m triton tests/triton
	TRITON_INTERPRET=1 $(<D)/bin/pytest -m triton tests/triton

test-versions: $(ENVS)/.venv-oldest/.ready $(ENVS)/.venv-newest/.ready $(ENVS)/.venv-pyro/.ready
	$(ENVS)/.venv-oldest/bin/pytest $(VERSION_TESTS)
	$(ENVS)/.venv-newest/bin/pytest $(VERSION_TESTS)
	$(ENVS)/.venv-pyro/bin/pytest tests/pyro/test_arviz_groups.py tests/pyro/test_predict.py

test-platforms: test-arm64 test-windows

test-arm64 test-windows: test-%:
	$(PYTHON) tests/platforms/emulate.py $* $(ENVS)/.venv-$* -m pytest $(PLATFORM_TESTS)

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
	$(BIN)/python benchmarks/groups.py --device $(DEVICE)
	$(BIN)/python benchmarks/scaling.py --device $(DEVICE)
	$(BIN)/python benchmarks/wasserstein.py --device $(DEVICE)
	$(BIN)/python benchmarks/long_summary.py
	$(BIN)/python benchmarks/pyro_posteriors.py
	$(BIN)/python benchmarks/nuts.py
	$(BIN)/python benchmarks/least_time.py
	$(BIN)/python benchmarks/tempering.py
	$(BIN)/python benchmarks/launches.py
	$(BIN)/python benchmarks/false_alarms.py
	$(BIN)/python benchmarks/right_or_warned.py
