PYTHON ?= python3
BIN := .venv/bin
# The tests start many processes, and each would compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint platforms tools kernels bytecode

demo: .venv/.installed
	$(BIN)/headstream demo $(ARGS)

test:
	@$(MAKE) --no-print-directory --jobs 2 tools .venv/.installed-dev
	@$(MAKE) --no-print-directory --jobs 3 lint platforms kernels bytecode
	$(BIN)/pytest --numprocesses 4 --dist worksteal $(ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The types as Windows and macOS have them. A cache holds one platform.
platforms: .venv/.installed-dev
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/mypy --platform darwin --cache-dir .mypy_cache/darwin

# Compiled once here, rather than by every process that starts before the cache is there.
kernels: .venv/.installed
	$(BIN)/python -m streamer.service.warm_up

# Likewise the tests and their imports. Any error shows when the tests run.
bytecode: .venv/.installed-dev
	@$(BIN)/pytest --collect-only >/dev/null || true

# Mosquitto, D-Bus, Chromium and the like. Tests that need what could not be installed skip, and say why.
tools:
	@sh tests/install-tools.sh

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev]'
	touch $@ .venv/.installed
