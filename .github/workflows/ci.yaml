name: ci
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  ci:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    env:
      TOOLS: /tmp/cachetier-tools
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the releases are built from history
      - uses: actions/setup-go@v5
        with:
          go-version: "1.26" # its latest patch; go.mod names the oldest that works
      - uses: mamba-org/setup-micromamba@v2
      - uses: actions/cache@v4
        with:
          path: /tmp/cachetier-tools
          key: tools-${{ hashFiles('go.mod', 'hack/tools/**') }}
      - name: Every make target that must pass, as root for the throwaway cluster
        run: sudo --preserve-env=TOOLS env "PATH=$PATH" GOFLAGS=-buildvcs=false .ci/run
