PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

# The targets for a GPU keep the torch that $(PYTHON) has, which was chosen to suit the card.
GPU_VENV ?= .venv-gpu
GPU_PYTHON := $(GPU_VENV)/bin/python
JAX = jax$(if $(DRY),,[cuda$$($(GPU_PYTHON) -c 'import torch; print(torch.version.cuda[:2])')])

.PHONY: run test test-slow test-gpu lint benchmark benchmark-gpu

run: $(VENV)/.run
	$(BIN)/python -m torchmmc model=dirac10 sampler=hmc_c $(ARGS)

test: $(VENV)/.test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal --ignore tests/gpu $(ARGS)

test-slow: $(VENV)/.test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal -m slow $(ARGS)

test-gpu: $(GPU_VENV)/.ready
	OMP_NUM_THREADS=1 $(GPU_PYTHON) -m pytest -n 2 --dist worksteal tests/gpu $(if $(DRY),,--gpu -m "") $(ARGS)

lint: $(VENV)/.test
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy
	$(BIN)/lint-imports

benchmark: $(VENV)/.benchmark
	-$(INSTALL) --only-binary :all: pyrfl
	$(BIN)/python -m benchmarks $(ARGS)

benchmark-gpu: $(GPU_VENV)/.ready
	$(if $(DRY),,$(GPU_PYTHON) -c 'import sys, torch; sys.exit(not torch.cuda.is_available() and "torch finds no GPU")')
	$(GPU_PYTHON) -m pip install --quiet blackjax threadpoolctl "$(JAX)"
	$(GPU_PYTHON) -m benchmarks.gpu $(if $(DRY),--dry)

$(GPU_VENV)/.ready: pyproject.toml
	$(PYTHON) -m venv $(GPU_VENV)
	$(PYTHON) -c 'import site; print(*site.getsitepackages(), site.getusersitepackages(), sep="\n")' \
		> "$$($(GPU_PYTHON) -c 'import site; print(site.getsitepackages()[0])')/outer.pth"
	$(GPU_PYTHON) -c 'import tomllib; own = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
		print(*own["dependencies"], "hypothesis", "pytest-xdist", sep="\n")' > $(GPU_VENV)/needs.txt
	$(GPU_PYTHON) -c 'import torch; cuda = torch.version.cuda; \
		print(f"cuda-bindings=={cuda[:2]}.*" if cuda else "")' >> $(GPU_VENV)/needs.txt
	$(GPU_PYTHON) -m pip install --quiet --requirement $(GPU_VENV)/needs.txt
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/.test $(VENV)/.benchmark: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[$*]"
	touch $@
