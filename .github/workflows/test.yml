name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

env:
  CARGO_INCREMENTAL: 0

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu, macos, windows]
    runs-on: ${{ matrix.system }}-latest
    timeout-minutes: 45
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Install Rust
        run: rustup toolchain install stable --profile minimal -c rustfmt && rustup default stable
      - name: Run every test
        if: matrix.system == 'ubuntu'
        run: scripts/test
      - name: Run the tests that apply to this system
        if: matrix.system != 'ubuntu'
        # Cargo starts a test in the directory of its package, so the script's path is absolute.
        run: >
          cargo test --locked -p restamp -p restamp-cli --features watch,remote,bucket --no-fail-fast --tests --config
          "target.'cfg(all())'.runner = ['python', '$GITHUB_WORKSPACE/scripts/run-applicable', '${{ matrix.system }}']"
