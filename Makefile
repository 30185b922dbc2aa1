PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all lint

demo: .venv/ready
	$(BIN)/stv demo -o out/demo

# A worker for each core, so each has one thread. The install and the notebooks wait for test-all.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -q -rs --numprocesses auto --maxprocesses 8 --dist worksteal

test: .venv/ready
	$(PYTEST) --ignore tests/test_install.py --deselect tests/test_docs.py::test_notebooks_run_and_draw

test-all: .venv/ready
	$(PYTEST)

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/ready: pyproject.toml setup.py
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
