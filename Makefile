PYTHON ?= python3
PORT ?= 9092
BIN := .venv/bin

.PHONY: run quick test lint bench accuracy kafka kubernetes clean

run: .venv/.runtime
	$(BIN)/streamfit demo

quick: .venv/.dev
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m 'not external and not slow'

test: .venv/.dev
	$(BIN)/pytest --numprocesses 2 --dist loadgroup --no-loadscope-reorder

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

MEASURE := OPENBLAS_NUM_THREADS=1 PYTHONPATH=tests $(BIN)/python

# The peers have wheels for few platforms. Whichever is missing is skipped, with the reason.
bench: .venv/.dev
	-$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[peers]'
	$(MEASURE) benchmarks/kernel.py
	$(MEASURE) benchmarks/floor.py
	$(MEASURE) benchmarks/peers.py
	$(MEASURE) benchmarks/daemon.py
	$(MEASURE) benchmarks/counts.py
	$(MEASURE) benchmarks/commands.py
	$(MEASURE) benchmarks/logs.py
	$(MEASURE) benchmarks/isolation.py
	$(MEASURE) benchmarks/scrapes.py
	$(MEASURE) benchmarks/checkpoints.py

accuracy: .venv/.dev
	$(MEASURE) benchmarks/advice.py
	$(MEASURE) benchmarks/forecasts.py
	$(MEASURE) benchmarks/days.py
	$(MEASURE) benchmarks/multiscale.py
	$(MEASURE) benchmarks/pools.py
	$(MEASURE) benchmarks/accuracy.py
	$(MEASURE) benchmarks/fits.py
	$(MEASURE) benchmarks/shapes.py
	$(MEASURE) benchmarks/scaling.py
	$(MEASURE) benchmarks/ordering.py

kafka:
	$(PYTHON) deploy/kafka/broker.py --port $(PORT)

# Needs micromamba and openssl. It takes about two minutes.
kubernetes: .venv/.dev .venv/kubernetes/bin/kubectl
	$(MEASURE) benchmarks/autoscaler.py .venv/kubernetes/bin

.venv/kubernetes/bin/kubectl: | $(BIN)/pip
	micromamba create --yes --prefix $(CURDIR)/.venv/kubernetes --channel conda-forge \
		kubernetes-server=1.34 kubernetes-client=1.34 etcd

clean:
	rm -rf .venv build dist .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("streamfit needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --disable-pip-version-check --editable .
	@touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --disable-pip-version-check --editable '.[dev]'
	@touch $@ .venv/.runtime
