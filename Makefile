PYTHON ?= $(firstword $(shell command -v python3.11 python3.10 python3))
BIN := .venv/bin
READY := .venv/.ready

.PHONY: setup run test lint bench system-libraries browser

setup: $(READY) system-libraries

run: setup
	$(BIN)/adapmen train metadrive $(ARGS)

test: setup browser
	scripts/offline $(BIN)/pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: setup browser .venv-imitation/.ready
	scripts/offline $(BIN)/python -m benchmarks $(ARGS)

# The peer pins an older Gymnasium. It gets the same torch as we have.
.venv-imitation/.ready: benchmarks/peers/imitation-requirements.txt
	$(PYTHON) -m venv .venv-imitation
	.venv-imitation/bin/pip install --quiet $$(grep '^torch==' constraints.txt) --requirement $<
	touch $@

$(READY): setup.cfg constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(not (3, 10) <= sys.version_info[:2] <= (3, 11))' || \
		{ echo "MetaDrive needs Python 3.10 or 3.11. Run: make PYTHON=/path/to/python3.11"; exit 1; }
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

system-libraries: $(READY)
	@scripts/system-libraries $(BIN)/python

browser:
	@scripts/browser
