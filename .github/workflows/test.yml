name: test
on: [push, pull_request]
permissions:
  contents: read
jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: The README's commands
        if: runner.os != 'Windows'
        run: |
          make demo
          make test
      - name: The same without make
        if: runner.os == 'Windows'
        run: |
          python -m pip install -e ".[dev]"
          jmmc demo
          ruff check .
          mypy
          pytest -n 2 -m "not slow"
