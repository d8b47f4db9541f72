PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test docs papers bench gpu-cost

demo: $(VENV)/.installed-core
	$(BIN)/python examples/five_papers.py

test: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadgroup --no-loadscope-reorder $(TESTS)

docs: $(VENV)/.installed-docs
	$(BIN)/python -m tools.site

# The manual's page for a paper is its report. PAPERS=sbx takes one alone.
papers: $(VENV)/.installed-core
	$(BIN)/python -m tools.papers $(PAPERS)

bench: $(VENV)/.installed-bench $(if $(ACCELERATOR),$(VENV)/.installed-$(ACCELERATOR))
	$(BIN)/python -m benchmarks.speed $(CASES)
	$(if $(CASES),,$(BIN)/python -m benchmarks.time_to_target)

# The CUDA compiler is large and changes how JAX starts, so it gets an environment of its own.
gpu-cost:
	$(MAKE) VENV=$(VENV)-gpu $(VENV)-gpu/.installed-gpu-cost
	$(VENV)-gpu/bin/python -m benchmarks.gpu_cost $(CASES)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxevo needs Python 3.11 or later; try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	@touch $@
