name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    env:
      TORCHCWT_BACKEND: native  # A kernel that does not build then fails the tests.
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # PyPI's torch for Linux brings gigabytes of CUDA libraries.
      - run: pip install -c constraints.txt torch --index-url https://download.pytorch.org/whl/cpu
        if: runner.os == 'Linux'
      - run: pip install -c constraints.txt -e ".[examples,test]"
      - run: pytest -n auto -m "not slow"
