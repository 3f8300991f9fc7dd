PYTHON ?= python3
VENV ?= .venv
PYTEST = $(VENV)/bin/python -m pytest -n auto --maxprocesses 4 --dist loadfile

# Modules are compiled when first imported, which is far quicker than all of them at install.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test lint hooks

demo: $(VENV)/has-package
	$(VENV)/bin/qrff demo

quick: $(VENV)/has-test
	$(PYTEST) -m "not slow"

test: $(VENV)/has-test
	$(PYTEST) --durations 10

lint: $(VENV)/has-lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

hooks: $(VENV)/has-lint
	$(VENV)/bin/pre-commit install

$(VENV)/has-package: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "qrff_dask needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.12")'
	test -x $(VENV)/bin/pip || $(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --no-compile -e .
	@touch $@

$(VENV)/has-test $(VENV)/has-lint: $(VENV)/has-%: $(VENV)/has-package
	$(VENV)/bin/python -m pip install --quiet --no-compile -e '.[$*]'
	@touch $@
