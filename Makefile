# Each target sets up what it needs in .venv.
PYTHON ?= python3
# `make test TORCH=2.6.0` tests another torch, in an environment of its own.
TORCH ?=
VENV ?= .venv$(if $(TORCH),-$(TORCH))
PIN := $(if $(TORCH),torch==$(TORCH),-c constraints.txt)
RUN := $(VENV)/bin/python -m
PYTEST := $(RUN) pytest -q -n auto --maxprocesses 4 --dist worksteal
OTHER_BUILDS := from torchcwt._engine.native.kernel import available; print(*list(available())[1:])
# These tests do not run the kernel, or else go through all its builds themselves.
SAME_IN_ALL_BUILDS := engine/test_native.py layers/test_signatures.py \
	layers/test_stacks.py devices
# These run whole programs on layers that the other tests check, and take long.
PROGRAMS := examples export released/test_examples.py released/format_2/test_examples.py \
	released/format_3/test_examples.py released/format_4/test_programs.py test_denoise.py test_denoise_recordings.py \
	test_command.py test_suppressor.py \
	test_docs.py test_plot.py test_sklearn.py test_sklearn_inputs.py \
	layers/test_lightning.py operator/test_live.py
# The compilers see the same operator with every build of the kernel, so only the torch backend repeats these.
COMPILERS := operator/test_compilers.py
REPEATED := everywhere or not slow
IN_OTHER_BUILDS ?= $(REPEATED)
KERNEL := torchcwt/_engine/native/src
COPY := build/sanitized
FLAGS_avx2 := -mavx2 -mfma
FLAGS_avx512 := $(FLAGS_avx2) -mavx512f
COMPILE = -std=c++17 $(KERNEL)/module.cpp \
	-isystem $(shell $(PYTHON) -c "import sysconfig; print(sysconfig.get_path('include'))")
TOOLS := build/tools
HEADERS := build/headers
STRICT := $(TOOLS)/bin/python -m ziglang c++ -std=c++17 -O1 -g0 -Wall -Wextra -Werror -DMODULE=kernel \
	-c $(KERNEL)/module.cpp -o $(TOOLS)/kernel.o
# The wheels' platforms, and conda's names for them.
PLATFORMS := win_amd64 manylinux_2_28_x86_64 manylinux_2_28_aarch64 macosx_11_0_arm64
CONDA_win_amd64 := win-64
CONDA_manylinux_2_28_x86_64 := linux-64
CONDA_manylinux_2_28_aarch64 := linux-aarch64
CONDA_macosx_11_0_arm64 := osx-arm64

.PHONY: demo test test-slow test-builds lint docs bench installs sanitize portable free-threaded \
	newer-headers wheels test-windows test-arm

demo: $(VENV)/with-demo
	$(RUN) examples.demo $(ARGS)

test: $(VENV)/with-examples,test
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/with-examples,test
	$(PYTEST) -m slow $(ARGS)

# The numerical tests, under the torch backend and each build of the kernel that `make test` does not
# select but the processor can run.
test-builds: $(VENV)/with-examples,test
	builds=$$($(VENV)/bin/python -c "$(OTHER_BUILDS)") && for backend in $$builds torch; do \
		compilers=$$(test $$backend = torch || echo --ignore tests/$(COMPILERS)); \
		marks=$$(test $$backend = torch && echo "$(REPEATED)" || echo "$(IN_OTHER_BUILDS)"); \
		echo "TORCHCWT_BACKEND=$$backend" && TORCHCWT_BACKEND=$$backend \
		$(PYTEST) -m "$$marks" $(addprefix --ignore tests/,$(SAME_IN_ALL_BUILDS) $(PROGRAMS)) \
		$$compilers $(ARGS) || exit 1; \
	done

lint: $(VENV)/with-examples,test
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	$(VENV)/bin/lint-imports

# Builds the manual in build/site, and fails on any warning.
docs: $(VENV)/with-docs
	NO_MKDOCS_2_WARNING=1 $(RUN) mkdocs build --strict

# Installs the package outside the checkout, with and without its kernel, and runs it there.
installs: $(VENV)/with-examples,test
	.ci/installs $(abspath $(VENV))/bin/python

# The kernel's tests, on a copy that is built with the address and undefined-behaviour sanitizers.
sanitize: $(VENV)/with-examples,test
	rm -rf $(COPY) && mkdir -p $(COPY) && cp -r torchcwt tests benchmarks pyproject.toml $(COPY)
	$(MAKE) -j3 -B $(addprefix $(COPY)/,$(wildcard $(dir $(KERNEL))*.so))
	cd $(COPY) && LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 TORCHCWT_BACKEND=native $(abspath $(VENV))/bin/python -m \
		pytest -q -n 2 tests/engine/test_native.py tests/engine/test_elementwise.py -k "not fork and not environment"

$(COPY)/$(dir $(KERNEL))%.abi3.so:
	g++ $(COMPILE) -O1 -fsanitize=address,undefined -fno-sanitize-recover=all -shared -fPIC -pthread \
		-fvisibility=hidden -DMODULE=$* $(FLAGS$*) -o $@

# Compiles the kernel for every platform of the wheels, with warnings as errors. The last line
# checks that it builds without what macOS 10.9 lacks.
portable: $(TOOLS)/ready $(addprefix $(HEADERS)/,$(PLATFORMS))
	$(STRICT) -target x86_64-windows-gnu -isystem $(HEADERS)/win_amd64/include $(FLAGS_avx512)
	$(STRICT) -target aarch64-macos -isystem $(HEADERS)/macosx_11_0_arm64/include/python3.11
	$(STRICT) -target aarch64-linux-gnu -isystem $(HEADERS)/manylinux_2_28_aarch64/include/python3.11
	$(STRICT) -target x86_64-linux-gnu -isystem $(HEADERS)/manylinux_2_28_x86_64/include/python3.11 \
		$(FLAGS_avx2) -Xclang -faligned-alloc-unavailable

# Builds and checks the source archive and the wheels, in dist/.
wheels: dist/.checked

dist/.checked: $(TOOLS)/ready $(addprefix $(HEADERS)/,$(PLATFORMS)) .ci/wheels setup.py pyproject.toml \
		README.md $(shell find torchcwt -name '*.py' -o -name '*pp')
	.ci/wheels $(PLATFORMS)
	touch $@

# Tests the Windows wheel under Wine (Debian: wine, wine64).
test-windows: wheels
	.ci/test-windows $(ARGS)

# Tests the kernel of the ARM wheel under QEMU (Debian: qemu-user).
test-arm: wheels
	.ci/test-arm $(ARGS)

# Installs the package on a free-threaded Python from conda-forge, and loads its kernel there.
free-threaded:
	rm -rf build/free-threaded && micromamba create -qy -p build/free-threaded -c conda-forge \
		python-freethreading=3.14 pip
	git checkout-index --all --prefix=build/free-threaded/source/
	cd build/free-threaded && bin/python -m pip install -q --no-deps --target site ./source && \
		PYTHONPATH=site/torchcwt/_engine/native bin/python -P -W error -c \
		"import sys, _simd128; assert _simd128.widest() >= 16 and not sys._is_gil_enabled()"

# Builds the kernel with the headers of a newer Python, as the wheels' tag allows, and checks on this
# Python that its calls take no references from None.
newer-headers:
	rm -rf build/newer && micromamba create -qy -p build/newer -c conda-forge --no-deps python=3.12
	g++ -std=c++17 $(KERNEL)/module.cpp -isystem build/newer/include/python3.12 -shared -fPIC -pthread \
		-DMODULE=_simd128 -o build/newer/_simd128.abi3.so
	cd build/newer && $(PYTHON) -c "import _simd128; all(_simd128.use_openmp(0) is None for _ in range(10**6))"

bench: $(VENV)/with-bench
	@$(VENV)/bin/python -c "import fcwt" 2>/dev/null || apt-get install -y libfftw3-single3 || \
		{ echo "fCWT needs single-precision FFTW: sudo apt-get install libfftw3-single3"; exit 1; }
	$(RUN) benchmarks $(ARGS)

$(VENV)/with-%: pyproject.toml setup.py constraints.txt $(wildcard $(KERNEL)/*)
	test -x $(VENV)/bin/pip || $(PYTHON) -m venv $(VENV)
	$(RUN) pip install -q --no-compile $(PIN) -e ".[$*]"
	touch $@

$(TOOLS)/ready: constraints.txt
	$(PYTHON) -m venv $(TOOLS)
	$(TOOLS)/bin/pip install -q -c constraints.txt abi3audit auditwheel build "setuptools>=77" twine ziglang
	touch $@

# Building for another platform takes the headers of a Python for it.
$(HEADERS)/%:
	micromamba create -qy -p $(abspath $@) -c conda-forge --platform $(CONDA_$*) --no-deps python=3.11
