PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test format

demo: .venv/installed
	@$(BIN)/torchsmt explain --model de-en --out runs/demo.html \
	    'Ein Hund läuft über die Wiese.' \
	    'Zwei Kinder spielen am Strand mit einem roten Ball.' \
	    'Eine Frau, die ein blaues Kleid trägt, liest im Park ein Buch.'

test: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/pytest --numprocesses 2 --dist loadfile --durations 10

format: .venv/installed
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@
