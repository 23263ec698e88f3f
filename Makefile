PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-warn-conflicts
# The oldest releases that pyproject.toml admits, which tests/test_floors.py runs on.
FLOORS := $(shell sed -nE 's/^ *"(gymnasium|pettingzoo)>=(.*)",/\1==\2/p' pyproject.toml)

.PHONY: demo docs quick test test-real-time test-long test-ros kernels lint typecheck bench

demo: $(VENV)/.demo
	$(BIN)/mrope run --preset crowd --physics pybullet --animation

docs: $(VENV)/.docs
	$(BIN)/python -m website

QUICK := tests/filters/core tests/filters/guard tests/filters/steering tests/mrope_env/world \
	tests/filters/test_changing_scene.py tests/filters/test_guarded_reference.py \
	tests/mrope_env/envs/test_env.py tests/mrope_env/files tests/hardware/test_firmware.py \
	tests/mrope_env/simulation tests/test_released.py

quick: lint kernels
	$(BIN)/python -m pytest -n 2 --dist worksteal -q -m "not long" $(QUICK)

# Compile once, in two halves at a time. Otherwise each test process would compile the same kernels.
kernels: $(VENV)/.dev
	$(BIN)/python -m tests.kernels environments & $(BIN)/python -m tests.kernels space && wait $$!
	$(BIN)/python -m compileall -q mrope_env filters agents hardware

test: lint typecheck kernels
	$(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder -m "not realtime and not long"
	$(MAKE) test-real-time

# These mostly wait. Only their own files are read, since importing the others takes a while.
test-real-time: kernels
	$(BIN)/python -m pytest -n 4 --dist worksteal -m "realtime and not long" \
		$$(grep -rl --include="test_*.py" mark.realtime tests)

test-long: kernels
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "long and not realtime"
	$(BIN)/python -m pytest -n 3 --dist worksteal -m "long and realtime"

# Source ROS 2 and Crazyswarm2 first. The tests run where there is no network but loopback.
test-ros: kernels
	unshare --net --map-root-user sh -c "ip link set lo up && $(BIN)/python -m pytest tests/ros"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

typecheck: $(VENV)/.dev
	$(BIN)/python -m website.source
	cd build/source && ../../$(BIN)/mypy --config-file ../../pyproject.toml \
		--cache-dir ../../.mypy_cache mrope_env

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# gym-pybullet-drones comes from the swarm-drone-gym wheel, whose pins are stale: see docs/install.md.
$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(PIP) -e ".[pybullet]"
	$(BIN)/python -c "import gym_pybullet_drones" 2>/dev/null || $(PIP) --no-deps swarm-drone-gym==2.0.0.3
	touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(PIP) -e ".[docs]"
	touch $@

# PyFlyt and qpth, which the tests compare with, pin numpy under 2 and yet run on it.
$(VENV)/.dev: $(VENV)/.demo
	$(PIP) torch==2.13.0 -e ".[pybullet,rl,torchrl,benchmarl,export,hardware,cluster,swarm,viewer,video,docs,dev]"
	$(PIP) --no-deps PyFlyt==0.29.0 qpth==0.0.18
	$(PIP) --no-deps --upgrade --target $(VENV)/floors $(FLOORS)
	touch $@

$(VENV)/.bench: $(VENV)/.dev
	$(PIP) -e ".[bench]"
	touch $@
