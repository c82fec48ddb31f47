PYTHON ?= python3
BIN := .venv/bin

# Python compiles the modules that are used, once. pip would take minutes to compile them all.
INSTALL := install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo check test lint docs notebooks fuzz bench

demo: .venv/installed
	mkdir -p outputs
	$(BIN)/riukf demo --plot outputs/demo.png

check: lint
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 @tests/quick.txt

test: lint docs
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The site, in site/. Any warning fails the build. MkDocs lays out signatures with ruff.
docs: .venv/installed
	NO_MKDOCS_2_WARNING=1 PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build --strict

# Stores new outputs in the notebooks, which the site shows. One of them needs RIUKF_DATA.
notebooks: .venv/installed
	PATH="$(abspath $(BIN)):$$PATH" RIUKF_DATA=$(abspath $(RIUKF_DATA)) $(BIN)/jupyter-execute --inplace notebooks/*.ipynb

# Random models on kernels beside torch, and random training programs beside eager.
# For example: make fuzz ARGS="500 7000" (count, first seed)
fuzz: .venv/installed
	OMP_NUM_THREADS=1 $(BIN)/python -m tests.backends.fuzz $(ARGS)
	OMP_NUM_THREADS=1 $(BIN)/python -m tests.backends.fuzz_programs $(ARGS)

# For example: make bench ARGS="batches --device cuda"
bench: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks $(ARGS)

.venv-bench/installed: pyproject.toml requirements-dev.txt requirements-bench.txt
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip $(INSTALL) -c requirements-dev.txt -r requirements-bench.txt -e .
	touch $@

.venv/installed: pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip $(INSTALL) -r requirements-dev.txt -e ".[train]"
	touch $@
