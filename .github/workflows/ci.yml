name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v7
      # The last version is the default. The newest JAX needs the first.
      - uses: actions/setup-python@v7
        with:
          python-version: |
            3.13
            3.11
      - run: .ci/run
