PYTHON ?= python3
VENV ?= .venv
GPU_VENV ?= .venv-gpu
PYBASIN_VENV ?= .venv-pybasin
PYBASIN_PYTHON ?= python3.13
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --prefer-binary --constraint constraints.txt
CUDA := $(shell nvidia-smi 2>/dev/null | sed -n 's/.*CUDA Version: \(1[23]\).*/\1/p')
EXTRAS ?= $(if $(CUDA),[cuda$(CUDA)])

# The offline machine that gpu-bundle is for. It keeps its own copies of the packages in GPU_HAS.
GPU_PYTHON ?= 3.12
GPU_ARCH ?= x86_64
GPU_HAS ?= jax jaxlib ml_dtypes numpy scipy pandas llvmlite pyarrow h5py \
	matplotlib contourpy fonttools kiwisolver pillow

# Modules are compiled as they are first imported. Unless that is kept, each process starts slowly.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test matrix lint notebooks pictures bench gpu-bundle gpu-check pins

demo: $(VENV)/.package
	$(BIN)/sweepax run molnar-series1 -o molnar.zarr
	$(BIN)/sweepax info molnar.zarr
	$(BIN)/sweepax run molnar-figure4 -o figure4.zarr
	$(BIN)/sweepax plot figure4.zarr --variables F1,F2 -o figure4.png

# ALLOCATOR may name a library with a faster malloc.
PYTEST = $(if $(ALLOCATOR),LD_PRELOAD=$(ALLOCATOR)) $(BIN)/python -m pytest -q --numprocesses auto --dist worksteal

quick: $(VENV)/.group-test
	$(PYTEST) --quick --timeout 120

test: $(VENV)/.group-test
	$(PYTEST) --timeout 900

matrix: $(VENV)/.group-test
	$(BIN)/python -m pytest -q -rs --numprocesses auto tests/matrix.py

# mypy can't follow the mapping of folders to packages, so it reads links in the installed shape.
lint: $(VENV)/.group-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf .typing && mkdir -p .typing/sweepax
	ln -s $(foreach path,$(wildcard sweeps/*) kernels storage,../../$(path)) .typing/sweepax
	MYPYPATH=.typing $(BIN)/mypy -p sweepax

notebooks: $(VENV)/.group-notebooks
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace notebooks/*.ipynb

pictures: $(VENV)/.package
	$(BIN)/python docs/recipes/pictures.py

# BASELINE is the revision that the kernels are timed beside. PETAB holds the PEtab collection.
BASELINE ?= 7a788ee
bench: $(VENV)/.group-bench $(PYBASIN_VENV)/.installed
	$(BIN)/python benchmarks/steady_states.py
	$(BIN)/python benchmarks/table1.py
	$(BIN)/python benchmarks/lyapunov.py
	$(BIN)/python benchmarks/space.py
	$(BIN)/python benchmarks/ensembles.py
	$(BIN)/python benchmarks/noise.py
	$(BIN)/python benchmarks/delays.py
	$(BIN)/python benchmarks/jumps.py
	$(BIN)/python benchmarks/measures.py $(PETAB)
	$(BIN)/python benchmarks/large.py
	$(BIN)/python benchmarks/basins.py $(PYBASIN_VENV)/bin/python
	$(BIN)/python benchmarks/compiling.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/overheads.py
	$(BIN)/python benchmarks/host.py
	$(BIN)/python benchmarks/sizes.py
	$(BIN)/python benchmarks/release.py $(BASELINE)
	$(if $(PETAB),$(BIN)/python benchmarks/kinetics.py $(PETAB),@echo "For the kinetic models, give PETAB=FOLDER")

# With setuptools, so that the machine can also install a checkout that has changed since.
gpu-bundle: $(VENV)/.pip
	rm -rf .gpu-bundle build
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir .gpu-bundle .
	$(BIN)/python -m pip download --quiet --dest .gpu-bundle --only-binary :all: \
		--python-version $(GPU_PYTHON) --platform manylinux2014_$(GPU_ARCH) \
		$(foreach glibc,24 26 27 28,--platform manylinux_2_$(glibc)_$(GPU_ARCH)) \
		.gpu-bundle/sweepax-*.whl setuptools
	rm -rf build $(GPU_HAS:%=.gpu-bundle/%-*.whl)
	@du -sh .gpu-bundle

# Needs no GPU, but 6 GB of CUDA's libraries, which get an environment of their own.
gpu-check:
	$(MAKE) $(GPU_VENV)/.package VENV=$(GPU_VENV) EXTRAS=[cuda12]
	$(GPU_VENV)/bin/python benchmarks/gpu_check.py

# Pins for Python 3.11. Later Pythons get the newest releases, as their users do.
# With the NumPy of 3.11, ml_dtypes 0.7 takes most of a second to import, in every process.
pins:
	rm -rf .venv-pins && python3.11 -m venv .venv-pins
	.venv-pins/bin/python -m pip install --quiet "pip>=25.1"
	.venv-pins/bin/python -m pip install --quiet --prefer-binary -e . --group test --group lint --group bench \
		--group notebooks "ml_dtypes<0.7"
	.venv-pins/bin/python -m pip list --format freeze --exclude sweepax --exclude pip \
		--exclude setuptools | sed 's/$$/; python_version < "3.12"/' > constraints.txt
	rm -rf .venv-pins

$(VENV)/.pip:
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) "pip>=25.1"
	touch $@

$(VENV)/.package: $(VENV)/.pip pyproject.toml constraints.txt
	$(INSTALL) -e ".$(EXTRAS)"
	touch $@

# pybasin needs Python 3.12 or later, and PyTorch.
$(PYBASIN_VENV)/.installed:
	$(PYBASIN_PYTHON) -m venv $(PYBASIN_VENV)
	$(PYBASIN_VENV)/bin/python -m pip install --quiet "pybasin[jax]==0.2.0"
	touch $@

$(VENV)/.group-%: $(VENV)/.package
	$(INSTALL) --group $*
	touch $@
