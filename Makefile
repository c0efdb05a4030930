# Every target sets up $(VENV) first. PYTHON is the interpreter that a new one is made from.
VENV ?= .venv
PYTHON ?= python3
# Empty where uv is absent, or is a pyenv shim that does not run.
UV ?= $(shell uv --version >/dev/null 2>&1 && echo uv)

BIN = $(VENV)/bin
PIP_INSTALL = $(if $(UV),$(UV) pip install --compile-bytecode --python "$(BIN)/python","$(BIN)/python" -m pip install)

.PHONY: install demo test test-slow lint bench calibration replicate notebooks docs

install: $(VENV)/.dev

demo: $(VENV)/.runtime
	"$(BIN)/jaxsur" demo

test: install
	"$(BIN)/python" -m pytest -n 2 $(ARGS)

test-slow: install
	"$(BIN)/python" -m pytest -n 2 -m slow $(ARGS)

lint: install
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy" jaxsur

# For example: make bench ARGS="sur --quick"
bench: install
	"$(BIN)/python" -m benchmarks $(ARGS)

# For example: make calibration ARGS="iv feedback --data-sets 400"
calibration: install
	"$(BIN)/python" -m calibration $(ARGS)

# For example: make replicate ARGS="chib_greenberg --data growth.csv"
replicate: install
	"$(BIN)/python" -m replicate $(ARGS)

# For example: make notebooks ARGS="--quick"
notebooks: install
	"$(BIN)/python" -m notebooks $(ARGS)

# The site is build/docs/index.html. To skip running the examples: make docs ARGS="--no-run"
docs: $(VENV)/.docs
	"$(BIN)/python" -m docs $(ARGS)

$(VENV)/pyvenv.cfg:
	$(if $(UV),$(UV) venv --python "$(PYTHON)","$(PYTHON)" -m venv) "$(VENV)"

# An environment that uv made has no pip.
define install-editable
	$(if $(UV),,"$(BIN)/python" -m pip --version >/dev/null 2>&1 || "$(BIN)/python" -m ensurepip)
	$(PIP_INSTALL) -e "$(1)"
	"$(BIN)/python" -m compileall -q jaxsur
endef

$(VENV)/.runtime: pyproject.toml $(VENV)/pyvenv.cfg
	$(call install-editable,.)
	@touch "$@"

$(VENV)/.dev: pyproject.toml $(VENV)/pyvenv.cfg
	$(call install-editable,.[dev])
	@touch "$@" "$(VENV)/.runtime"

# Some examples use the packages that the tests compare with.
$(VENV)/.docs: $(VENV)/.dev
	$(call install-editable,.[docs])
	@touch "$@"
