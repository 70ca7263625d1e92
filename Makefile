PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test format

demo: .venv/installed
	@printf '%s\n' 'Ein Hund läuft über die Wiese.' \
	    'Zwei Kinder spielen am Strand mit einem roten Ball.' \
	    'Eine Frau in einem blauen Kleid liest ein Buch im Park.' > .venv/demo.de
	@$(BIN)/torchsmt translate --model de-en --input .venv/demo.de > .venv/demo.en
	@paste -d '\n' .venv/demo.de .venv/demo.en

test: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/pytest

format: .venv/installed
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@
