PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
SITE := -c 'import site; print(site.getsitepackages()[0])'

# A second environment, which takes from .venv whatever it does not install itself.
define overlay
	$(PYTHON) -m venv --clear $(1)
	$(BIN)/python $(SITE) > "$$($(1)/bin/python $(SITE))/main.pth"
endef

.PHONY: install install-sionna run test test-quick test-gpu test-lowest lint docs notebook benchmark

install: $(READY)

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

install-sionna: $(READY)
	$(BIN)/python -m pip install --quiet --editable ".[sionna]"

run: $(READY)
	$(BIN)/python -m airfl_lightning fit

# Compiled first, because with PYTHONDONTWRITEBYTECODE each process that a test starts would compile the package again.
test: $(READY)
	$(BIN)/python -m compileall -q airfl_lightning
	$(BIN)/python -m pytest --numprocesses 2 --dist loadgroup

test-quick: $(READY)
	$(BIN)/python -m pytest --numprocesses 2 -m "not slow"

# With DEVICE=cpu, the CPU stands in for the GPUs.
test-gpu: DEVICE ?= cuda
test-gpu: $(READY)
	$(BIN)/python -m pytest tests/gpu --device=$(DEVICE)

# The quick tests, with each direct dependency at its lower bound.
test-lowest: $(READY)
	$(call overlay,.venv-lowest)
	.venv-lowest/bin/python -m pip install --quiet $$($(BIN)/python .ci/lower_bounds.py)
	PYTHONPATH="$(CURDIR)" .venv-lowest/bin/python -m pytest --disable-plugin-autoload -p xdist -m "not slow"

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/mkdocs build --strict

notebook: $(READY)
	$(BIN)/jupytext --to notebook --update docs/tutorial.md

# Apart from .venv, because pfl needs an older dp-accounting than the tests do.
benchmark: DEVICE ?= cpu
benchmark: $(READY)
	$(call overlay,.venv-benchmark)
	.venv-benchmark/bin/python -m pip install --quiet --editable ".[benchmark]"
	.venv-benchmark/bin/python -m benchmarks --device $(DEVICE) $(ROWS)
