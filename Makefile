# Every target sets up what it needs in .venv, and repeats only what is out of date.
# ARGS goes to pytest: make test ARGS="-k trees"

PYTHON ?= python3
VENV ?= .venv
FUZZ_SECONDS ?= 600
BIN := $(abspath $(VENV))/bin
PIP := $(BIN)/python -m pip --quiet --disable-pip-version-check
NATIVE := setup.py $(shell find hmatrix csrc -name '*.pyx' -o -name '*.px[di]' -o -name '*.[ch]')
PEERS := pypardiso pyamg 'scikit-sparse<0.5' python-mumps

export PATH := $(BIN):$(PATH)

.PHONY: build demo test lint bench fuzz clean
.NOTPARALLEL:

build: $(VENV)/compiled

demo: build
	$(BIN)/python examples/demo.py

test: build $(VENV)/group-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal $(ARGS)

lint: build $(VENV)/group-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint $(filter %.pyx %.pxd %.pxi,$(NATIVE))
	$(BIN)/mypy

bench: build $(VENV)/group-test $(VENV)/group-bench $(VENV)/peers
	$(BIN)/python -m pytest benchmarks -v -rs --benchmark-columns=min $(ARGS)

# The corpus stays in the environment, so each run goes on from the last.
fuzz: build $(VENV)/group-fuzz
	for target in readers load; do \
	    $(BIN)/python -m tests.fuzz $$target $(VENV)/corpus/$$target \
	        -max_total_time=$(FUZZ_SECONDS) || exit; \
	done

clean:
	rm -rf build dist *.egg-info .benchmarks/problems $(VENV)/installed $(VENV)/peers
	find hmatrix -name '*.so' -delete

$(VENV)/created:
	$(PYTHON) -m venv $(VENV)
	$(PIP) install 'pip>=25.1'
	@touch $@

$(VENV)/group-%: pyproject.toml $(VENV)/created
	$(PIP) install --group $*
	@touch $@

$(VENV)/installed: $(VENV)/group-build
	@echo "Compiling hmatrix, which takes a minute or two."
	$(PIP) install --no-build-isolation --editable .
	@touch $@ $(VENV)/compiled

# Right after the installation no source is newer, and nothing is compiled twice.
$(VENV)/compiled: $(NATIVE) $(VENV)/installed
	@[ -z "$$(find $(NATIVE) -newer $@)" ] || $(BIN)/python setup.py --quiet build_ext --inplace
	@touch $@

# The benchmarks leave out a peer that is missing, and the next run tries to install it again.
$(VENV)/peers: $(VENV)/created
	@touch $@; for peer in $(PEERS); do \
	    echo "Installing $$peer"; \
	    $(PIP) install "$$peer" 2>>$@.log || { echo "  failed: see $@.log"; rm -f $@; }; \
	done
	@[ -e $@ ] || echo "CHOLMOD (scikit-sparse) and MUMPS (python-mumps) need, on Debian:" \
	    "apt install pkg-config libsuitesparse-dev libmumps-seq-dev libopenblas-dev"
