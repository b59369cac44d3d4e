name: CI
on:
  push:
  pull_request:
  workflow_dispatch:
  schedule:
    - cron: "17 2 * * *"
permissions:
  contents: read
jobs:
  test:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: bash .ci/run
  full:
    if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: bash .ci/full
  scikit-learn:
    runs-on: ubuntu-latest
    strategy:
      matrix:
        include:
          - { python: "3.10", scikit-learn: "1.6" }
          - { python: "3.12", scikit-learn: "1.10" }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: pip install ".[test]" "scikit-learn==${{ matrix.scikit-learn }}.*"
      - run: pytest -m "not gpu" tests/estimators tests/test_containers.py tests/compatibility tmap_gpu/estimators
