# Each target does its own set-up. To use other interpreters or launchers: make test PYTHON=python3.12 MPIEXEC=mpiexec
PYTHON ?= python3
VENV ?= .venv
MPIEXEC ?= mpirun
RANKS ?= 2
# The tests that need nothing but the environment. Those marked long have a target of their own.
ORDINARY = not slow and not slurm and not nodes and not browser and not cuda and not gpu
PYTEST = -m pytest --numprocesses auto --maxprocesses 8 --dist worksteal
export PYTHON MPIEXEC

# Open MPI refuses to start as root, or with more ranks than cores, unless told.
export OMPI_ALLOW_RUN_AS_ROOT = 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1
export OMPI_MCA_rmaps_base_oversubscribe = 1
export PRTE_MCA_rmaps_default_mapping_policy = :oversubscribe

.PHONY: demo test setup lint test-long test-slow test-slurm test-nodes test-mpich test-wheel
.PHONY: test-oldest test-browser test-cuda test-gpu docs

demo: setup
	$(MPIEXEC) -n $(RANKS) $(VENV)/bin/python -m hpc_coarsen examples/critical-quench.toml -o runs/demo

test: lint
	$(VENV)/bin/python $(PYTEST) -m "$(ORDINARY) and not long"

test-long: setup
	$(VENV)/bin/python $(PYTEST) -m "$(ORDINARY) and long"

setup:
	@scripts/setup.sh $(VENV)

lint: setup
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

test-slow: setup
	$(VENV)/bin/python -m pytest -m slow

test-slurm: setup
	@scripts/need-packages.sh slurmctld:slurmctld slurmd:slurmd sbatch:slurm-client munged:munge
	$(VENV)/bin/python -m pytest -m slurm

test-nodes: setup
	@scripts/need-packages.sh ip:iproute2 nsenter:util-linux hostname:hostname
	$(VENV)/bin/python -m pytest -m "nodes and not slow"

test-mpich: setup
	@scripts/setup-mpich.sh $(VENV) $(VENV)-mpich
	MPIEXEC=$(abspath $(VENV)-mpich/bin/mpiexec) $(VENV)-mpich/bin/python -m pytest -m "$(ORDINARY)" \
		-k "2-fftw or not (test_the_mpi_tests_pass or test_kills_ or leak_nothing or three_ranks)" tests/test_on_ranks.py tests/storage tests/runner

test-oldest: setup
	@scripts/setup-oldest.sh $(VENV) $(VENV)-oldest
	$(VENV)-oldest/bin/python $(PYTEST) -m "$(ORDINARY)"

test-browser: setup
	@scripts/need-packages.sh chromium:chromium chromedriver:chromium-driver
	$(VENV)/bin/python -m pytest -m browser

test-cuda: setup
	@scripts/setup-cuda.sh $(VENV) $(VENV)-cuda
	$(VENV)-cuda/bin/python $(PYTEST) -m cuda tests/cuda

test-gpu: setup
	@scripts/setup-cuda.sh $(VENV) $(VENV)-cuda
	$(VENV)-cuda/bin/python -m pip --quiet install "nvidia-cuda-sanitizer-api==13.*"
	$(VENV)-cuda/bin/python $(PYTEST) --device cuda -m "not emulator" tests/cuda

docs: setup
	$(VENV)/bin/mkdocs build --strict

test-wheel: setup
	scripts/check-wheel.sh $(VENV)
