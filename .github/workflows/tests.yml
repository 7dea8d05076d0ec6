name: Tests

on:
  push:
    branches: [main]
  pull_request:
  # New releases of NumPy and SciPy can break code that has not changed.
  schedule:
    - cron: "17 4 * * 1"
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  make:
    name: ${{ matrix.targets }} on ${{ matrix.os }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-24.04, python: "3.11", targets: lint test }
          - { os: ubuntu-24.04, python: "3.14", targets: test-newest test-clang }
          - { os: ubuntu-24.04-arm, python: "3.14", targets: test-newest }
          - { os: macos-15, python: "3.14", targets: test-newest }
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: make --keep-going ${{ matrix.targets }} WERROR=true
