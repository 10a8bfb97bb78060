# Each target sets up its own virtual environment on first use.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs figures

demo: .venv/.demo
	$(BIN)/python examples/butadiene.py
	$(BIN)/python examples/molecule_to_model.py C2H4 --accuracy 10 --budget 300

# Tests with one of these words in their name or file name need torch to have threads of its own, as a user's has.
CONCURRENT := thread or fork or process_pool or concurren

# The others run in two processes of one thread each; more threads only compete.
# The allocator is told to keep freed memory, since fresh pages are slow on a virtual machine.
test: export MALLOC_TRIM_THRESHOLD_ := 1000000000
test: export MALLOC_MMAP_THRESHOLD_ := 1000000000
# Many tests start a process, which should not compile the package again.
test: export PYTHONDONTWRITEBYTECODE :=
test: .venv/.test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal -k "not ($(CONCURRENT))"
	OMP_NUM_THREADS=2 $(BIN)/python -m pytest -n 2 --dist worksteal -k "$(CONCURRENT)"

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

# Rewrites the manual's tables and pictures from benchmarks/results.
figures: .venv/.demo
	$(BIN)/python -m benchmarks.publish

.venv/.torch:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("$(PYTHON) is Python %d.%d; expected 3.11 or later. Name another, as in: make PYTHON=python3.12" % sys.version_info[:2])'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install torch==2.13.0
	touch $@

.venv/.demo .venv/.docs .venv/.test: .venv/.%: .venv/.torch pyproject.toml
	$(BIN)/pip install -e ".[$*]"
	touch $@
