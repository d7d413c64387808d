# Each target sets up what it needs in $(VENV). ARGS goes to the command:
#   make demo ARGS="--seconds 20"      make test ARGS="tests/core -x"
VENV ?= .venv
BIN := $(VENV)/bin
# The first of these that is new enough makes the environment. PYTHON=... names another.
PYTHON ?= python3 python python3.15 python3.14
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --editable

.PHONY: help demo test lint format public fixtures

help:
	@echo "make demo     four trains lose Wi-Fi, and one is rescued by its neighbour"
	@echo "make test     the tests"
	@echo "make lint     style, types and the layers of imports"
	@echo "make format   reformat the code"
	@echo "make public   record new public names in tests/release/public.txt"
	@echo "make fixtures record the files and frames of a new release"

demo: $(VENV)/.installed-all
	@$(BIN)/overlay-lab demo $(ARGS)

# Tests start the installed commands, so those must be on the PATH. tests/conftest.py shares them
# between the two processes, and the threads of a BLAS would only take each other's cores.
test: $(VENV)/.installed-dev
	. $(BIN)/activate && OMP_NUM_THREADS=1 python -m pytest $(or $(ARGS),-n 2 --dist loadgroup)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

format: $(VENV)/.installed-dev
	$(BIN)/ruff check --select I --fix .
	$(BIN)/ruff format .

public: $(VENV)/.installed-dev
	@$(BIN)/python -m tests.release.public $(ARGS)

fixtures: $(VENV)/.installed-dev
	@$(BIN)/python -m tests.release.record

$(VENV)/.installed-%: pyproject.toml | $(BIN)/pip
	@echo "Installing railoverlay[$*] in $(VENV) ..."
	@$(INSTALL) ".[$*]"
	@touch $@

# The target is pip: where ensurepip is missing, venv fails but leaves a python behind.
$(BIN)/pip:
	@for python in $(PYTHON); do \
		if "$$python" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 14))' 2>/dev/null; then \
			exec "$$python" -m venv $(VENV); \
		fi; \
	done; \
	echo "Found no Python 3.14 or later that can make a virtual environment." >&2; \
	echo "Install one (Debian, Ubuntu: apt install python3-venv), or name it: make PYTHON=..." >&2; \
	exit 1
