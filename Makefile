PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
SELECTED ?= not thorough
THOROUGHLY ?=
BIN := $(VENV)/bin

# Packages are compiled as they are imported, which takes far less than compiling them all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-thorough test-oldest lint benchmarks benchmarks-quick public-benchmarks
.PRECIOUS: $(VENV)/with-%

demo: $(VENV)/with-plot
	$(BIN)/rare-gym estimate AdversarialPendulumContinuous-v0 --seed 0 --save run.zip --report report.html

test: $(VENV)/with-test
	$(BIN)/python -m pytest -n 2 --dist loadgroup -m "$(SELECTED)" $(PYTEST_FLAGS)

# With the slow, further cases too, and with full budgets and default training in the others.
test-thorough:
	THOROUGH=1 $(MAKE) test SELECTED="$(THOROUGHLY)"

# The lowest versions that pyproject.toml allows, in an environment of their own. They need Python 3.11 or 3.12.
test-oldest:
	$(MAKE) test VENV=$(VENV)-oldest CONSTRAINTS=constraints-oldest.txt PYTEST_FLAGS=--ignore=tests/workers

lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: $(VENV)/with-benchmarks
	for name in references lander_reference accuracy efficiency validation nataf own_models third_party own_noise missions surrogates sensors controllers paper peers fragile release throughput workers probes case_study ablation; do \
		$(BIN)/python -m benchmarks.studies.$$name $(BENCHMARK_FLAGS) || exit; \
	done
	$(BIN)/python -m benchmarks.stock $(BENCHMARK_FLAGS)
	$(MAKE) public-benchmarks VENV=$(VENV)-public

# Run it after any change to training.
benchmarks-quick: $(VENV)/with-plot
	$(BIN)/python -m benchmarks.studies.regression $(BENCHMARK_FLAGS)

# otbenchmark pins an old NumPy that it does not need, and breaks on a new OpenTURNS. UQpy pins old versions too.
public-benchmarks: $(VENV)/with-benchmarks
	$(BIN)/pip install --quiet --no-deps openturns==1.24 otbenchmark==0.2.1 UQpy==4.2.1 beartype
	$(BIN)/python -m benchmarks.studies.public $(BENCHMARK_FLAGS)
	$(BIN)/python -m benchmarks.studies.public_surrogates $(BENCHMARK_FLAGS)
	$(BIN)/python -m benchmarks.studies.coverage $(BENCHMARK_FLAGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# with-NAME records that the package is installed with the extra NAME.
$(VENV)/with-%: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --constraint $(CONSTRAINTS) torch
	$(BIN)/pip install --quiet --no-compile --constraint $(CONSTRAINTS) --editable ".[$*]"
	touch $@
