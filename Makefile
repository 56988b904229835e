PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEV_VENV ?= .venv-dev
FLOORS_VENV ?= build/floors
DATA ?= benchmark-data
PIP_FLAGS ?=
TEST_FLAGS ?= -n auto
BENCH_FLAGS ?=

NATIVE := $(shell find nnsembed/_native -name '*.cpp' -o -name '*.hpp')
SOURCES := pyproject.toml nnsembed/_native/CMakeLists.txt $(NATIVE) $(shell find nnsembed -name '*.py')
SANITIZED := build/sanitized
CLANG ?= clang++-14

.PHONY: demo dev test floors clients lint sanitize clang arm wheel bench clean

demo: $(VENV)/.installed
	$(BIN)/nnsembed build sample_data/fashion.npy --norm lp --p 4 -o demo.msgpack
	$(BIN)/nnsembed query demo.msgpack sample_data/fashion_queries.npy -k 3 | head -n 10

test: $(VENV)/.installed $(VENV)/.extra-test
	$(BIN)/pytest $(TEST_FLAGS)

# The tests again, with each package held to the lowest version that pyproject.toml declares.
# Those have wheels for Python 3.11, but not for the newest.
floors: build/floors.txt
	PIP_CONSTRAINT=$(abspath $<) $(MAKE) VENV=$(FLOORS_VENV) test

# The recipes for scanpy, UMAP and openTSNE, whose requirements would hold other packages back.
clients:
	$(MAKE) VENV=build/clients $(addprefix build/clients/.,installed extra-clients)
	build/clients/bin/pytest tests/clients

# An editable install of its own, so that `make test` still checks what a user would get.
dev:
	$(MAKE) VENV=$(DEV_VENV) $(addprefix $(DEV_VENV)/.,editable extra-test extra-lint)

lint: $(VENV)/.installed $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(NATIVE)

# Python itself is not instrumented, so the runtimes are preloaded and its own leaks are ignored.
# The statistical tests of recall would take half an hour here, on paths that the others cover.
sanitize: $(VENV)/.installed $(VENV)/.extra-test
	$(BIN)/pip install --quiet --no-deps --upgrade --target $(SANITIZED) . \
		-C cmake.define.NNSEMBED_SANITIZE=ON -C install.strip=false
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 PYTHONPATH=$(abspath $(SANITIZED)) \
		$(BIN)/pytest -n auto --capture=sys tests/native tests/forest tests/index \
		--ignore tests/index/test_recall.py --ignore tests/index/test_audit.py \
		--ignore tests/index/test_other_p.py

# With no SSSE3, so that the primitives in plain C++ are checked too.
clang: $(VENV)/.installed $(VENV)/.extra-test
	CXX=$(CLANG) $(BIN)/pip install --quiet --no-deps --upgrade --target build/clang . \
		-C cmake.define.NNSEMBED_WERROR=ON -C cmake.define.NNSEMBED_SSSE3=OFF
	PYTHONPATH=$(abspath build/clang) $(BIN)/pytest -n auto tests/native

arm: | $(BIN)/pip
	.ci/arm $(BIN)

# dist/ then holds all that an install needs.
wheel: | $(BIN)/pip
	rm -rf build/wheel dist/nnsembed-*.whl
	$(BIN)/pip install --quiet auditwheel patchelf
	$(BIN)/pip wheel --quiet --no-deps -w build/wheel . -C cmake.define.NNSEMBED_EVERY_CPU=ON
	PATH="$(abspath $(BIN)):$$PATH" auditwheel repair -w dist build/wheel/*.whl
	$(BIN)/pip download --quiet --only-binary :all: -d dist dist/nnsembed-*.whl

bench: $(VENV)/.installed $(VENV)/.extra-peers $(VENV)/.extra-datasets $(VENV)/.extra-plot
	$(BIN)/python -m benchmarks $(DATA) $(DATA)/results $(BENCH_FLAGS)

clean:
	rm -rf $(VENV) $(DEV_VENV) build dist demo.msgpack

build/floors.txt: pyproject.toml
	mkdir -p build
	$(PYTHON) -c 'import re, tomllib; project = tomllib.load(open("$<", "rb"))["project"]; \
		needs = sum(project["optional-dependencies"].values(), project["dependencies"]); \
		print(*(re.sub(r"(\[.*\])?>=", "==", each) for each in needs if ">=" in each), sep="\n")' > $@

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --upgrade pip

$(VENV)/.installed: $(SOURCES) | $(BIN)/pip
	$(BIN)/pip install --quiet -C build-dir=build/release $(PIP_FLAGS) .
	touch $@

$(VENV)/.editable: pyproject.toml nnsembed/_native/CMakeLists.txt $(NATIVE) | $(BIN)/pip
	$(BIN)/pip install --quiet -C build-dir=build/dev -C cmake.define.NNSEMBED_BEST_ONLY=ON \
		$(PIP_FLAGS) --editable .
	touch $@

# An extra's packages alone, without compiling nnsembed again.
$(VENV)/.extra-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -c 'import tomllib; project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
		print(*project["optional-dependencies"]["$*"], sep="\n")' > $@.txt
	$(BIN)/pip install --quiet -r $@.txt
	touch $@
