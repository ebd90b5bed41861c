# Each target sets up what it needs in .venv.
PYTHON ?= python3
# `make test TORCH=2.6.0` tests another torch, in an environment of its own.
TORCH ?=
VENV ?= .venv$(if $(TORCH),-$(TORCH))
PIN := $(if $(TORCH),torch==$(TORCH),-c constraints.txt)
RUN := $(VENV)/bin/python -m
PYTEST := $(RUN) pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow lint bench

demo: $(VENV)/with-demo
	$(RUN) examples.demo $(ARGS)

test: $(VENV)/with-examples,test
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/with-examples,test
	$(PYTEST) -m slow $(ARGS)

lint: $(VENV)/with-examples,test
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	$(VENV)/bin/lint-imports

bench: $(VENV)/with-bench
	@$(VENV)/bin/python -c "import fcwt" 2>/dev/null || apt-get install -y libfftw3-single3 || \
		{ echo "fCWT needs single-precision FFTW: sudo apt-get install libfftw3-single3"; exit 1; }
	$(RUN) benchmarks $(ARGS)

$(VENV)/with-%: pyproject.toml constraints.txt
	test -x $(VENV)/bin/pip || $(PYTHON) -m venv $(VENV)
	$(RUN) pip install -q --no-compile $(PIN) -e ".[$*]"
	touch $@
