PYTHON ?= python3
BIN := .venv/bin
PINNED := --quiet --constraint constraints.txt
PIP := $(BIN)/pip install $(PINNED)
CRF := $(PIP) pydensecrf2 || echo "note: going on without the crf extra (pydensecrf), which needs a C++ compiler"
# uv compiles nothing, so Python must keep what it compiles.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo docs check types test test-slow test-lowest fuzz benchmark

install: .venv/installed

.venv/made: setup.cfg constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	@touch $@

.venv/installed: .venv/made
	$(PIP) --editable .
	@$(CRF)
	@touch $@

# uv saves two minutes, but does not know of a mirror that is set for pip.
.venv/installed-dev: .venv/made
	$(PIP) uv
	$(BIN)/uv pip install $(PINNED) --python .venv --editable '.[dev,dask]' || $(PIP) --editable '.[dev,dask]'
	@$(CRF)
	@touch $@

demo: .venv/installed
	$(BIN)/rsseg-tf demo --out demo

# Fails on a link or an anchor that leads nowhere.
docs: .venv/installed-dev
	$(BIN)/mkdocs build

check: docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache

types: .venv/installed-dev
	$(BIN)/mypy

test: .venv/installed-dev
	@$(MAKE) --no-print-directory --jobs 2 types check
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder -rs

test-slow: .venv/installed-dev .venv-peer/installed
	RSSEG_TF_TEST_PEER=.venv-peer/bin/python $(BIN)/pytest -m slow

# The tests that write scenes in many ways, and damage files, on new examples until one fails.
MINUTES ?= 60
fuzz: .venv/installed-dev
	end=$$(($$(date +%s) + 60 * $(MINUTES))); while [ $$(date +%s) -lt $$end ]; do \
	RSSEG_TF_TEST_PROFILE=wide $(BIN)/pytest -q tests/audit tests/drafting -k 'ordinary_ways or never_crash' || exit 1; done

# The main job, with the oldest version of each dependency that setup.cfg allows.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	sed -n '/^install_requires/,/^$$/s/^ *\([^ ]*\)>=\([^,]*\).*/\1==\2/p' setup.cfg > .venv-lowest/lowest.txt
	.venv-lowest/bin/pip install --quiet uv
	.venv-lowest/bin/uv pip install --quiet --python .venv-lowest --constraint .venv-lowest/lowest.txt .
	bash tests/main_job.sh .venv-lowest/bin/rsseg-tf

.venv-peer/installed: benchmarks/peer-requirements.txt
	$(PYTHON) -m venv .venv-peer
	.venv-peer/bin/pip install --quiet --requirement $<
	@touch $@

# make benchmark DUBAI=folder DRONE=drone.yaml
benchmark: .venv/installed .venv-peer/installed
	$(BIN)/python -m benchmarks "$(DUBAI)" --drone "$(DRONE)" --write \
		--peer .venv-peer/bin/python --geodeep .venv-peer/bin/geodeep
