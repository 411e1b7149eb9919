# Every target sets up what it needs in .venv. Only Python 3.11 or later and make are assumed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
# ansible-core imports an algorithm that `cryptography` warns about at every start.
QUIET := PYTHONWARNINGS=ignore:DSA
# The tests start hundreds of processes, and each would otherwise compile Modware again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-long test-windows test-arm lint bench fuzz soak links lab prove deploy \
	collection wheelhouse clean

demo: $(VENV)/.runtime
	@$(BIN)/modware demo $(ARGS)

test: $(VENV)/.dev
	$(BIN)/python -m pytest --numprocesses 3 --dist worksteal -m "not long" $(ARGS)

test-long: $(VENV)/.dev $(VENV)/.protocols
	$(BIN)/python -m pytest --numprocesses 3 --dist worksteal -m long $(ARGS)

test-arm: $(VENV)/.dev
	nice $(BIN)/python -m tests.arm $(ARGS)

# ARGS='-m quick' is the part that CI runs.
test-windows: $(VENV)/.dev
	$(BIN)/python -m pytest tests/windows $(ARGS)

lint: $(VENV)/.dev $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32
	cd deploy/ansible && $(QUIET) PATH="$(abspath $(BIN)):$$PATH" ansible-lint --offline </dev/null

bench: $(VENV)/.dev
	$(PIP) --editable '.[bench]'
	$(BIN)/python -m tests.bench $(ARGS)

fuzz: $(VENV)/.dev
	$(PIP) --editable '.[fuzz]'
	$(BIN)/python -m tests.fuzz $(ARGS)

soak: $(VENV)/.dev
	$(BIN)/python -m tests.soak $(ARGS)

# The scenarios mostly wait, so many run at once. -rP shows what each has measured.
links: $(VENV)/.dev
	$(BIN)/python -m pytest tests/remote_sites/scenarios/[a-z]*.py \
		--numprocesses 14 --dist worksteal --timeout 1800 -rfEsP $(ARGS)

lab: $(VENV)/.dev $(VENV)/.ansible
	$(BIN)/python -m tests.deployment.lab $(ARGS)

# Needs `proverif` on the PATH: see docs/proofs.md.
prove:
	@$(PYTHON) proofs/prove.py $(ARGS)

deploy: $(VENV)/.ansible
	$(if $(INVENTORY),,$(error name the inventory, as in: make deploy INVENTORY=plant.yml))
	$(QUIET) ANSIBLE_CONFIG=deploy/ansible/ansible.cfg $(BIN)/ansible-playbook --inventory '$(INVENTORY)' deploy/ansible/site.yml $(ARGS)

collection: $(VENV)/.ansible
	$(QUIET) $(BIN)/python deploy/collection.py dist

wheelhouse: | $(BIN)/pip
	$(BIN)/python deploy/wheelhouse.py dist/wheelhouse.tar $(ARGS)
	@echo Wrote dist/wheelhouse.tar

clean:
	rm -rf $(VENV) build dist

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("error: this Python is older than 3.11; run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml constraints.txt | $(BIN)/pip
	$(PIP) --editable '.[console]'
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(PIP) --editable '.[dev]'
	@touch $@ $(VENV)/.runtime

$(VENV)/.protocols: $(VENV)/.dev
	$(PIP) --editable '.[protocols]'
	@touch $@

$(VENV)/.ansible: constraints.txt | $(BIN)/pip
	$(PIP) ansible-core
	@touch $@

$(VENV)/.lint: $(VENV)/.ansible
	$(PIP) ansible-lint
	@touch $@
