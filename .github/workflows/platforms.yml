# This workflow has never run. `.ci/run` is the whole check, on x86 Linux.
name: platforms

on:
  pull_request:
  push:
    branches: [main]

permissions:
  contents: read

jobs:
  resolve:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: pip install --constraint constraints.txt uv
      - run: .ci/resolve

  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04-arm, macos-15, windows-2025]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    defaults:
      run:
        shell: bash
    env:
      WANDB_MODE: offline
      SMALL: --config lpd_min --data.source phantoms --data.image_size 32 --data.views 32
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: pip install --constraint constraints.txt --editable '.[dev]'
      - run: n2i doctor
      - name: Train on two processes, and test on the best device
        run: |
          n2i fit $SMALL --trainer.max_steps 10 --trainer.accelerator cpu --trainer.devices 2
          n2i test $SMALL --trainer.accelerator auto --trainer.devices 1
      - name: The tests that need neither ASTRA nor POSIX
        env:
          PYTHONUTF8: "1"
        run: >
          pytest -q -k "not astra" tests/physics/test_operators.py tests/physics/test_fbp.py tests/networks
          tests/objectives tests/passes tests/volumes/test_arrays.py tests/volumes/test_scan.py
