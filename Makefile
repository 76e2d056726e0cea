# Every target sets up what it needs in .venv. It asks only for Python 3.14 and Rust 1.100.

PYTHON ?= python3
VENV := $(CURDIR)/.venv
BIN := .venv/bin
MATURIN := env -u CONDA_PREFIX VIRTUAL_ENV="$(VENV)" $(BIN)/maturin
# Packages are installed uncompiled, so their bytecode must be cached on first use.
unexport PYTHONDONTWRITEBYTECODE
export PYO3_PYTHON := $(VENV)/bin/python

.PHONY: demo test test-rust lint lint-rust lint-python docs paper calibration bench wheel check-wheel build

demo: .venv/demo.installed build
	$(BIN)/python -m examples.demo

# Installing and compiling overlap, which keeps a first run short.
test:
	$(MAKE) --jobs=3 lint test-rust check-wheel
	$(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile

test-rust:
	cargo test --locked

lint: lint-rust lint-python

lint-rust: .venv/pip.ready
	cargo fmt --check
	cargo clippy --locked --all-targets --features python -- -D warnings

lint-python: .venv/test.installed build
	$(BIN)/ruff format --check .
	$(BIN)/ruff check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy
	$(BIN)/python -m mypy.stubtest --mypy-config-file pyproject.toml icudo_rs._core

docs: .venv/test.installed build
	$(BIN)/python -m sphinx -W --keep-going -q -E docs docs/_build

paper: .venv/test.installed build
	$(BIN)/python -m examples.paper

# ONLY picks some of the parts, as in `make bench ONLY=ustat`.
calibration: .venv/test.installed build
	$(BIN)/python -m calibration $(ONLY)

# These two variables would slow down the rivals' BLAS.
bench: .venv/bench.installed build
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks $(ONLY)

wheel: build
	rm -rf dist
	$(MATURIN) build --release --locked --out dist

# The package's doctests, from the wheel alone and outside the checkout.
check-wheel: .venv/test.installed wheel
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && \
	$(BIN)/python -m pip install --quiet --no-deps --target "$$folder" dist/*.whl && \
	cd "$$folder" && $(VENV)/bin/python -m pytest -q -W error --doctest-modules icudo_rs

build: .venv/demo.installed
	$(MATURIN) develop --release --locked --quiet

.venv/pip.ready:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet "pip>=26.3.1"
	touch $@

.venv/test.installed .venv/bench.installed: .venv/demo.installed

.venv/%.installed: pyproject.toml .venv/pip.ready
	$(BIN)/python -m pip install --quiet --no-compile --group $*
	touch $@
