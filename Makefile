PYTHON ?= python3
BIN := .venv/bin

# The install compiles nothing, which saves minutes, so Python must be free to cache what it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs docs-output test test-slow test-browser test-oldest test-ecosystem install

demo: install
	$(BIN)/np-lightning demo

docs: install
	$(BIN)/zensical build --clean --strict

# Runs the docs' examples, and stores their output and pictures in the pages.
docs-output: install
	NP_LIGHTNING_UPDATE_DOCS=1 $(BIN)/pytest -q tests/test_docs.py -m "not slow"

# While mypy has one core, collecting the tests on the other compiles what they import.
test: install docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/pytest -qq --collect-only >/dev/null & $(BIN)/mypy; status=$$?; wait; exit $$status
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: install
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

# The re-checking page, in the `chromium` on the PATH, or in the browser that CHROMIUM names.
test-browser: install
	$(BIN)/pip install --quiet "playwright>=1.49"
	$(BIN)/pytest -q tests/browser

# The lowest declared versions, on the lowest Python. ONNX export needs a later torch, so it goes second.
OLDEST_PYTHON ?= python3.10
OLDEST := $(BIN)/uv pip install --quiet --python .venv-oldest --resolution lowest-direct
# Old libraries meet the deprecations of newer ones that they pull in, and fixtures made with newer ones.
OLDEST_PYTEST := .venv-oldest/bin/pytest -q -n 2 -m "not slow" -W ignore::DeprecationWarning -W ignore::FutureWarning \
	-W "ignore:The loaded checkpoint was produced with Lightning" -W "ignore:Attempted to insert a get_attr" -W "ignore:Node " \
	-W 'ignore:It looks like `register_random`' -W "ignore:The given buffer is not writable"

test-oldest: install
	$(BIN)/uv venv --quiet --clear --no-python-downloads --python $(OLDEST_PYTHON) .venv-oldest
	$(OLDEST) --editable ".[test]"
	$(OLDEST_PYTEST)
	$(OLDEST) --upgrade --editable ".[test,onnx]"
	$(OLDEST_PYTEST) -k "export or onnx"

# Other packages' own training scripts. They hold some libraries back, so they get their own venv.
ECOSYSTEM ?= .venv-ecosystem

test-ecosystem:
	$(PYTHON) -m venv $(ECOSYSTEM)
	$(ECOSYSTEM)/bin/pip install --quiet --editable ".[ecosystem]"
	$(ECOSYSTEM)/bin/pytest -q tests/ecosystem

install: .venv/installed

# pip chooses torch and its compiled parts, whose build depends on pip's settings. uv installs much faster, if it can.
TORCH_WHEELS = $(BIN)/pip install --quiet --dry-run --ignore-installed --report - "torch>=2.10" torchvision \
	| sed -n '/none-any/d; s/.*"url": "\(.*\.whl\)".*/\1/p'

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile "pip>=25" "uv>=0.8"
	$(BIN)/uv pip install --quiet --python .venv --editable ".[dev]" $$($(TORCH_WHEELS)) || \
		$(BIN)/pip install --quiet --no-compile --editable ".[dev]"
	touch $@
