PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint benchmarks
.PRECIOUS: $(VENV)/with-%

demo: $(VENV)/with-plot
	$(BIN)/rare-gym estimate AdversarialPendulumContinuous-v0 --seed 0 --save run.zip --report report.html

test: $(VENV)/with-test
	$(BIN)/python -m pytest -n 2 --dist loadfile

lint: $(VENV)/with-test $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: $(VENV)/with-benchmarks
	for name in references accuracy validation third_party paper peers throughput; do \
		$(BIN)/python -m benchmarks.$$name || exit; \
	done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# with-NAME records that the package is installed with the extra NAME.
$(VENV)/with-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt torch
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@
