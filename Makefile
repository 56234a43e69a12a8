PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
WITH_TOOLS := PATH="$(abspath $(BIN)):$$PATH"
PIP := $(BIN)/python -m pip install --quiet
SOURCES := meson.build meson.options pyproject.toml \
	$(shell find src -type f -not -path '*/__pycache__/*')
# Builds in the environment's own tools, and only what has changed.
INSTALL := $(WITH_TOOLS) $(PIP) --no-build-isolation
SANITIZED := build/sanitized/site

# GCC with the C library of RHEL 8, from conda-forge. Without it, a wheel needs the host's glibc.
ifeq ($(shell uname -sm; command -v micromamba >/dev/null && echo with micromamba),Linux x86_64 with micromamba)
TOOLCHAIN := build/toolchain
# Debian's Python.h includes a header from the host's own folder, which is searched last.
WHEEL_COMPILER := CC="$(abspath $(TOOLCHAIN))/bin/x86_64-conda-linux-gnu-gcc -idirafter /usr/include"
WHEEL_LIBRARIES := LD_LIBRARY_PATH=$(abspath $(TOOLCHAIN))/lib
WHEEL_PLATFORM := --plat manylinux_2_28_x86_64 --only-plat
endif

.PHONY: demo test lint bench bench-all paper wheel check-wheel check-dist check-versions check-arm \
	check-clang check-cross sanitize fuzz clean

demo: $(VENV)/with-examples
	$(BIN)/python -m bench.demo
	$(BIN)/tfgd demo

test: $(VENV)/with-test
	$(BIN)/python -m pytest -q $(ARGS)

# Ruff caches what it has formatted as right, though a second pass may still change it.
lint: $(VENV)/with-test $(VENV)/checkers
	$(BIN)/ruff check
	$(BIN)/ruff format --check --no-cache
	$(WITH_TOOLS) cython-lint src/tfgd/_core.pyx src/tfgd/_kernels/*.pxi
	$(BIN)/mypy

bench: $(VENV)/with-bench
	$(BIN)/python -m bench.kernels
	$(BIN)/python -m bench.algebra

# cmfrec builds from source, and needs the isolated environment that INSTALL turns off.
bench-all: bench
	$(PIP) --group rivals
	$(BIN)/python -m bench.solver
	$(BIN)/python -m bench.throughput
	$(BIN)/python -m bench.samples
	$(BIN)/python -m bench.regression
	$(BIN)/python -m bench.compression $(DATA)
	$(BIN)/python -m bench.robust $(DATA)
	$(BIN)/python -m bench.instruments $(DATA)
	$(BIN)/python -m bench.peers $(DATA)
	$(BIN)/python -m bench.microscopy $(DATA)
	$(BIN)/python -m bench.denoising $(DATA)
	$(if $(DATA),$(BIN)/python -m bench.cover $(DATA))
	$(BIN)/python -m bench.completion $(DATA)
	$(BIN)/python -m bench.ratings
	$(BIN)/python -m bench.groups
	$(BIN)/python -m bench.search
	$(BIN)/python -m bench.gaps $(DATA)
	$(BIN)/python -m bench.gaps_long
	$(BIN)/python -m bench.errors $(DATA)
	$(BIN)/python -m bench.scale
	$(BIN)/python -m bench.lazy

# An example runs again only when it, or the library, has changed.
.PHONY: docs
docs: build/gallery-is-current
	rm -rf build/docs docs/generated
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs

build/gallery-is-current: $(VENV)/with-docs
	rm -rf docs/gallery
	mkdir -p build
	touch $@

paper: $(VENV)/with-bench
	$(BIN)/python -m bench.paper $(ARGS)

# The sdist holds what is committed, and the wheel is built from it.
wheel: $(VENV)/checkers $(TOOLCHAIN)
	rm -rf dist build/unrepaired
	$(WITH_TOOLS) $(WHEEL_COMPILER) $(BIN)/python -m build --no-isolation --outdir build/unrepaired
	$(WITH_TOOLS) $(WHEEL_LIBRARIES) $(BIN)/auditwheel repair $(WHEEL_PLATFORM) \
		--wheel-dir dist build/unrepaired/*.whl
	cp build/unrepaired/*.tar.gz dist

check-wheel: wheel
	.ci/check-install $(PYTHON) dist/*.whl

PYTHONS ?= python3.11 python3.12 python3.13
check-dist: wheel
	for python in $(PYTHONS); do .ci/check-install $$python dist/*.whl || exit 1; done
	.ci/check-install $(PYTHON) dist/*.tar.gz
	.ci/check-install $(PYTHON) git+file://$(CURDIR)

NEWEST_PYTHON ?= python3.13
check-versions: wheel
	.ci/check-versions oldest $(PYTHON) dist/*.whl $(ARGS)
	.ci/check-versions newest $(NEWEST_PYTHON) dist/*.whl $(ARGS)

check-arm: $(VENV)/tools
	$(WITH_TOOLS) .ci/check-arm $(ARGS)

CLANG ?= clang
check-clang: $(VENV)/with-test
	CC=$(CLANG) $(INSTALL) --no-deps --upgrade --target build/clang/site . \
		-Cbuild-dir=build/clang/meson -Csetup-args=-Dopenmp=enabled
	PYTHONPATH=$(abspath build/clang/site) $(BIN)/python -m pytest -q $(ARGS)

PLATFORMS ?= osx-arm64 osx-64 win-64
check-cross: $(VENV)/tools
	$(PIP) --group cross
	for platform in $(PLATFORMS); do $(WITH_TOOLS) .ci/check-cross $$platform $(ARGS) || exit 1; done

SECONDS_EACH ?= 600
fuzz: $(VENV)/with-test
	$(PIP) --group fuzz
	for parser in text table matlab saved; do \
		$(BIN)/python -m tests.fuzz $$parser -max_total_time=$(SECONDS_EACH) || exit 1; \
	done

# Python itself is not instrumented, so the runtime is preloaded and leaks are not reported.
sanitize: $(VENV)/with-test
	$(INSTALL) --no-deps --upgrade --target $(SANITIZED) . -Cbuild-dir=build/sanitized/meson \
		-Csetup-args=-Db_sanitize=address,undefined -Csetup-args=-Dboundscheck=true \
		-Csetup-args=-Dbuildtype=debugoptimized
	PYTHONPATH=$(abspath $(SANITIZED)) ASAN_OPTIONS=detect_leaks=0 UBSAN_OPTIONS=halt_on_error=1 \
		LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
		$(BIN)/python -m pytest -q --capture=sys $(ARGS)

clean:
	rm -rf $(VENV) build dist docs/gallery docs/generated

build/toolchain:
	micromamba create --quiet --yes --prefix $(abspath $@) --channel conda-forge \
		gcc_linux-64=13 sysroot_linux-64=2.28

$(VENV)/tools: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(PIP) "pip>=25.1"
	$(PIP) --group build
	touch $@

$(VENV)/checkers: $(VENV)/tools
	$(PIP) --group lint --group wheel
	touch $@

$(VENV)/with-%: $(VENV)/tools $(SOURCES)
	$(INSTALL) ".[$*]" -Cbuild-dir=$(VENV)/meson
	touch $@
