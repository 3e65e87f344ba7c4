name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
          fetch-depth: 0 # test/e2e builds earlier releases from the history
      - uses: actions/setup-go@v6
        with:
          go-version-file: go.mod
      # Ubuntu denies unprivileged users the namespaces that the tests run in.
      - name: Lint, build and test
        run: sudo env "PATH=$PATH" .ci/run
