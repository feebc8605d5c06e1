PYTHON ?= python3

.PHONY: demo test lint docs bench

demo: .venv/demo.installed
	.venv/bin/python examples/deblur.py

# One BLAS thread for each test worker: more would only fight over the cores.
test: .venv/test.installed
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 .venv/bin/python -m pytest -q -n auto --maxprocesses 4

lint: .venv/lint.installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

docs: .venv/docs.installed
	.venv/bin/python docs/_build/stage.py
	.venv/bin/zensical build --clean --strict

bench: .venv/bench.installed
	@echo "Ready. For example: .venv/bin/python -m benchmarks.paper --help"

.venv/bin/pip:
	$(PYTHON) -m venv .venv

.PRECIOUS: .venv/%.installed
.venv/%.installed: pyproject.toml | .venv/bin/pip
	.venv/bin/python -m pip install --quiet --editable ".[$*]"
	.venv/bin/python -m compileall -q irpnm_model atoms backends
	touch $@
