PYTHON ?= python3
PORT ?= 9092
RUN := .venv
DEV := .venv-dev

.PHONY: demo test test-quick test-cluster test-model lint fuzz bench broker generate

demo: $(RUN)/installed
	$(RUN)/bin/abmonitor demo $(ARGS)

# Three at a time, since many tests spend their time waiting on a broker.
test: $(DEV)/installed
	$(DEV)/bin/pytest --numprocesses 3 --dist loadfile $(ARGS)

test-quick: $(DEV)/installed
	$(DEV)/bin/pytest --numprocesses 2 --dist loadfile -m 'not slow' $(ARGS)

test-cluster: $(DEV)/installed
	$(DEV)/bin/pytest -rP tests/service/test_cluster_faults.py $(ARGS)

test-model: export ABMONITOR_HISTORIES ?= 20
test-model: export ABMONITOR_HISTORY_STEPS ?= 30
test-model: $(DEV)/installed
	$(DEV)/bin/pytest --numprocesses 4 tests/model/test_service.py $(ARGS)

lint: $(DEV)/installed
	$(DEV)/bin/ruff check .
	$(DEV)/bin/ruff format --check .
	$(DEV)/bin/mypy --strict
	$(DEV)/bin/lint-imports --no-cache

fuzz: $(DEV)/installed
	$(DEV)/bin/python -m tests.events.formats.fuzzing $(ARGS)

generate: $(DEV)/installed
	$(DEV)/bin/python -m deploy.generate

bench: $(DEV)/installed
	$(DEV)/bin/python -m benchmarks.speed $(ARGS)

broker: $(DEV)/installed
	$(DEV)/bin/python -m testbed.broker --port $(PORT)

$(DEV)/installed: EXTRAS := [dev]
$(RUN)/installed $(DEV)/installed: pyproject.toml $(shell find monitor -name '*.[ch]')
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("abmonitor needs Python 3.11 or later; name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable '.$(EXTRAS)'
	@# Where Python is told to keep no bytecode, each process that a test starts would compile it.
	@$(@D)/bin/python -m compileall -q monitor
	@touch $@
