PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint pytest bench

demo: .venv/installed-excel
	$(BIN)/jmmc demo

test: .venv/installed-dev
	$(MAKE) -j 2 lint pytest

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

pytest: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks.run $(ARGS)

# pip compiles every module on one core, so leave that to all cores, and pass over the tests.
.venv/installed-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable ".[$*]"
	-$(BIN)/python -m compileall -qq -j 0 -x /tests/ .venv/lib
	touch $@
