# Runs every check once. Tests on each system that FairyFuse supports, and builds its binary and its wheel there.
# The artifacts of a tag's run are the release.
name: CI

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  all:
    name: .ci/run --all
    runs-on: ubuntu-latest
    container: rust:1.95-bookworm
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - run: apt-get update -qq && apt-get install -qq python3-venv && rustup component add clippy rustfmt
      - uses: mamba-org/setup-micromamba@v2
        with:
          micromamba-binary-path: /usr/local/bin/micromamba
      - run: .ci/run --all

  test:
    name: ${{ matrix.target }}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          # A binary needs the C library that built it, or a newer one.
          - { target: x86_64-unknown-linux-gnu, runner: ubuntu-22.04 }
          - { target: aarch64-unknown-linux-gnu, runner: ubuntu-22.04-arm }
          - { target: aarch64-apple-darwin, runner: macos-latest }
          - { target: x86_64-pc-windows-msvc, runner: windows-latest, ending: .exe }
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install stable --profile minimal --no-self-update && rustup default stable
      - run: cargo build --release --locked
      - name: Check and time every kernel
        run: target/release/fairyfuse bench --report | tee -a "$GITHUB_STEP_SUMMARY"
      - name: Run the README's first command
        run: target/release/fairyfuse run HuggingFaceTB/SmolLM2-360M-Instruct "Why is the sky blue?" </dev/null
      - uses: actions/upload-artifact@v4
        with:
          name: fairyfuse-${{ matrix.target }}
          path: |
            target/release/fairyfuse${{ matrix.ending }}
            LICENSE-*
          if-no-files-found: error
      - run: cargo test --release --locked --no-fail-fast

  wheel:
    name: wheel for ${{ matrix.runner }}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        runner: [ubuntu-22.04, ubuntu-22.04-arm, macos-latest, windows-latest]
    steps:
      - name: Let Windows check symbolic links out
        run: git config --global core.symlinks true
      - uses: actions/checkout@v4
      # The oldest that the wheel is for.
      - uses: actions/setup-python@v5
        with:
          python-version: "3.10"
      - uses: PyO3/maturin-action@v1
        with:
          args: --release --manifest-path python/Cargo.toml --out dist
          manylinux: "2_28"
      - run: PYTHON=python .ci/test-python dist/*.whl
      - uses: actions/upload-artifact@v4
        with:
          name: wheel-${{ matrix.runner }}
          path: dist/*.whl
          if-no-files-found: error
