name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    # .ci/run installs Debian's packages as root, and builds its tools with Go.
    container:
      image: golang:1.26-bookworm
      options: --init --shm-size=1g
    steps:
      - uses: actions/checkout@v4
        with: {fetch-depth: 0}  # the upgrade tests run an earlier release
      # The checkout belongs to another user than the container's.
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - uses: actions/setup-node@v4
        with: {node-version: 20}
      - uses: actions/cache@v4
        with:
          path: ~/.cache/abmonitor
          key: tools-${{ hashFiles('.ci/install-deploy-tools', 'testbed/pom.xml') }}
      # The public data sets are not here, so the tests on them are skipped.
      - run: bash .ci/run
