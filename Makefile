# Each target sets up what it needs in $(VENV). ARGS goes to the command:
#   make demo ARGS="--seconds 20"      make test ARGS="tests/core -x"
VENV ?= .venv
BIN := $(VENV)/bin
# The first of these that is new enough makes the environment. PYTHON=... names another.
PYTHON ?= python3 python python3.15 python3.14
INSTALL := RAILOVERLAY_COMPILE=0 $(BIN)/python -m pip install --quiet --disable-pip-version-check --editable

.PHONY: help demo docs wheel test test-compiled test-lowest test-python lint format public fixtures figures

help:
	@echo "make demo     four trains lose Wi-Fi, and one is rescued by its neighbour"
	@echo "make docs     the manual as a site, in build/site"
	@echo "make wheel    a pure wheel and a compiled one, in dist/"
	@echo "make test     the tests"
	@echo "make test-compiled  the protocol's tests on the compiled build"
	@echo "make test-lowest  a short test of each extra, with the lowest versions that we allow"
	@echo "make test-python  a short set on Python 3.15"
	@echo "make lint     style, types and the layers of imports"
	@echo "make format   reformat the code"
	@echo "make public   record new public names in tests/release/public.txt"
	@echo "make fixtures record the files and frames of a new release"
	@echo "make figures  measure the figures of docs/evidence/benchmarks.md, in half an hour"

demo: $(VENV)/.installed-all
	@$(BIN)/overlay-lab demo $(ARGS)

# Any warning, such as a broken link, fails the build. It starts afresh, so that none is skipped.
docs: $(VENV)/.installed-dev
	rm -rf build/site build/doctrees
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site --doctree-dir build/doctrees \
		$(ARGS) . build/site
	@echo "Open build/site/index.html"

WHEEL := $(BIN)/python -m pip wheel --quiet --disable-pip-version-check --no-deps

wheel: | $(BIN)/pip
	RAILOVERLAY_COMPILE=0 $(WHEEL) --wheel-dir dist .
	RAILOVERLAY_COMPILE=1 $(WHEEL) --wheel-dir dist .

# Tests start the installed commands, so those must be on the PATH. tests/conftest.py shares them
# between three processes, since many of them wait. The threads of a BLAS would only add to the load.
test: $(VENV)/.installed-dev
	. $(BIN)/activate && OMP_NUM_THREADS=1 python -m pytest $(or $(ARGS),-n 3 --dist loadgroup)

# The compiled build is installed in a folder that comes before the source on every process's path.
# It is not optimised, since the C compiler would then take far longer than the tests.
COMPILED := $(abspath $(VENV))/compiled
COMPILED_TESTS := tests/builds tests/core tests/fuzz tests/tunnel/ip \
	tests/runtime/test_node.py tests/runtime/test_requests.py tests/runtime/test_subscriptions.py \
	tests/runtime/test_arguments.py tests/runtime/takeover/test_builds.py \
	tests/transports/test_udp.py tests/transports/test_offload.py \
	tests/testing/test_trio_run.py tests/release/test_frames.py --ignore tests/core/faults

test-compiled: $(VENV)/.installed-dev
	rm -rf $(COMPILED)
	RAILOVERLAY_COMPILE=1 RAILOVERLAY_OPT_LEVEL=0 $(BIN)/python -m pip install --quiet \
		--disable-pip-version-check --no-deps --target $(COMPILED) .
	. $(BIN)/activate && OVERLAY_TEST_BUILD=compiled PYTHONSAFEPATH=1 PYTHONPATH=$(COMPILED) \
		python -m pytest -o pythonpath="$(COMPILED) ." -n 2 --dist loadgroup $(or $(ARGS),$(COMPILED_TESTS))

# These two make their environments afresh, inside $(VENV).
UV := $(BIN)/uv --quiet
TEST_TOOLS := noiseprotocol pytest-timeout pytest-trio pytest-xdist
LOWEST := $(VENV)/lowest
NEWEST := $(VENV)/newest
NEWEST_PYTHON ?= python3.15
SHORT_TESTS := tests/core/test_delivery.py tests/core/test_membership.py tests/core/test_noise.py \
	tests/core/test_switchover.py tests/runtime/test_node.py tests/runtime/test_requests.py \
	tests/runtime/test_spool_file.py tests/testing/test_trio_run.py
CONTENDER_TEST := tests/lab/bench/test_cost.py::test_each_contender_carries_its_bursts_between_two_processes
# In order: gateway (with a real Redis), quic, monitor, testing, plan, and bench with lab.
EXTRA_TESTS := tests/test_private_names.py \
	tests/cluster/test_gateway.py::test_tls_and_a_user_work_and_the_wrong_ones_are_explained \
	tests/cluster/test_gateway.py::test_a_gateway_ends_quic_and_drops_junk \
	tests/transports/quic/test_keys.py \
	tests/observe/monitor/test_metrics.py::test_a_name_stays_a_label \
	tests/observe/monitor/test_serving.py::test_a_stalled_daemon_is_no_healthy_one_and_a_killed_one_frees_its_port \
	tests/testing/test_trio_run.py \
	tests/plan/commands/test_tunnel_command.py \
	"$(CONTENDER_TEST)[zeromq]" "$(CONTENDER_TEST)[zenoh]"

test-lowest: $(VENV)/.installed-dev
	$(UV) venv --clear --python $(BIN)/python $(LOWEST)
	$(UV) pip install --python $(LOWEST) --resolution lowest-direct -r pyproject.toml \
		--extra all --extra fuzz
	$(UV) pip install --python $(LOWEST) --editable . $(TEST_TOOLS)
	. $(LOWEST)/bin/activate && python -c 'import atheris' && python -m pytest $(EXTRA_TESTS)

test-python: $(VENV)/.installed-dev
	$(UV) venv --clear --python "$$($(NEWEST_PYTHON) -c 'import sys; print(sys.executable)')" $(NEWEST)
	$(UV) pip install --python $(NEWEST) --editable ".[testing]" $(TEST_TOOLS)
	. $(NEWEST)/bin/activate && python -m pytest $(SHORT_TESTS)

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

figures: $(VENV)/.installed-dev
	@$(BIN)/python -m scripts.figures $(ARGS)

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
