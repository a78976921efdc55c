PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Python 3.11 stops at JAX 0.10, so the newest JAX needs a later one.
NEWEST ?= $(firstword $(wildcard $(shell pyenv prefix 3.13 2>/dev/null)/bin/python3.13) \
	$(shell command -v python3.13))
SELECTION := -m 'not slow' tests/compile tests/inference/test_fit.py::test_defaults_give_the_exact_posterior_and_evidence
MAIN_FITS := --dist worksteal tests/inference/test_fit.py::test_defaults_give_the_exact_posterior_and_evidence \
	'tests/inference/test_hybrid_fits.py::test_an_event_that_repeats_matches_quadrature[top_up]' \
	'tests/test_project.py::test_links_lead_somewhere_and_examples_run[questions.md]' \
	'tests/inference/test_cases.py::test_lynx_and_hare[0]'

.PHONY: demo test test-slow test-xla test-all install-newest test-newest lint pytest bench docs

demo: $(VENV)/installed-excel
	$(BIN)/jmmc demo

test: $(VENV)/installed-dev
	$(MAKE) -j 2 lint pytest TESTS='-m "not slow"'

test-slow: $(VENV)/installed-dev
	$(MAKE) pytest TESTS='-m slow --dist worksteal'

test-xla: $(VENV)/installed-dev
	JMMC_COMPILER=xla $(MAKE) pytest TESTS="$(MAIN_FITS)"

test-all: $(VENV)/installed-dev
	$(MAKE) -j 2 lint pytest

install-newest:
ifneq ($(NEWEST),)
	$(MAKE) .venv-newest/installed-dev VENV=.venv-newest PYTHON=$(NEWEST)
endif

test-newest:
ifeq ($(NEWEST),)
	@echo "There is no Python 3.13 here, so the newest JAX is not tested."
else
	$(MAKE) pytest VENV=.venv-newest PYTHON=$(NEWEST) TESTS="$(SELECTION)"
endif

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

pytest: $(VENV)/installed-dev
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder $(TESTS)

docs: $(VENV)/installed-dev
	$(BIN)/mkdocs build --quiet

bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks.run $(ARGS)

# pip compiles every module on one core, so leave that to all cores, and pass over the tests.
$(VENV)/installed-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile --editable ".[$*]"
	-$(BIN)/python -m compileall -qq -j 0 -x /tests/ $(VENV)/lib
	touch $@
