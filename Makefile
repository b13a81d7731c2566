PYTHON ?= python3
VENV := .venv
BIN := $(abspath $(VENV))/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
export VIRTUAL_ENV := $(abspath $(VENV))
export PYO3_PYTHON := $(BIN)/python
export PIP_QUIET := 1
export PIP_DISABLE_PIP_VERSION_CHECK := 1
SAGE := $(shell grep -o 'sagepy-connector==[0-9.]*' pyproject.toml)

.PHONY: build demo test lint format docs bench wheel

$(VENV)/ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	"$(BIN)/python" -m pip install "maturin>=1.9,<2"
	touch $@

# Tried by itself, since some computers have no wheel of it.
$(VENV)/sage: $(VENV)/ready
	@"$(BIN)/python" -m pip install "$(SAGE)" 2>/dev/null && touch $@ || \
		echo "Sage could not be installed, so --search is not available. See docs/search.md."

build: $(VENV)/sage
	"$(BIN)/maturin" develop --quiet --release --extras dev

demo: $(VENV)/sage
	"$(BIN)/maturin" develop --quiet --release
	"$(BIN)/mzloom" demo

test: build
	cargo test --workspace --exclude mzloom-bindings
	OPENBLAS_NUM_THREADS=1 "$(BIN)/pytest" --numprocesses 3 --dist loadfile

lint: build
	cargo fmt --all --check
	rustfmt --edition 2024 --check $(wildcard fuzz/src/*.rs fuzz/src/bin/*.rs)
	cargo clippy --workspace --all-targets -- -D warnings
	"$(BIN)/ruff" format --check
	"$(BIN)/ruff" check
	"$(BIN)/mypy"
	"$(BIN)/python" -m mypy.stubtest mzloom._core

wheel: $(VENV)/ready
	rm -rf dist
	"$(BIN)/maturin" build --quiet --release --locked --out dist
	"$(BIN)/python" .ci/try_install.py dist

format: $(VENV)/ready
	cargo fmt --all
	"$(BIN)/ruff" check --fix-only
	"$(BIN)/ruff" format

docs: build
	"$(BIN)/python" docs/generate.py

bench:
	cargo bench --workspace --exclude mzloom-bindings
