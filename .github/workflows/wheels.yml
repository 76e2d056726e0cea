name: wheels

on:
  push:
    tags: ["v*"]
  pull_request:
    paths: [.github/workflows/wheels.yml, Cargo.toml, Cargo.lock, pyproject.toml]
  workflow_dispatch:

permissions:
  contents: read

env:
  RUST_VERSION: "1.100"

jobs:
  wheel:
    name: ${{ matrix.platform.name }}, ${{ matrix.python }}
    runs-on: ${{ matrix.platform.runner }}
    strategy:
      fail-fast: false
      matrix:
        # One abi3 wheel serves 3.14 and all later versions. A free-threaded version needs its own.
        python: ["3.14", "3.14t"]
        platform:
          - { name: linux-x86_64, runner: ubuntu-latest, target: x86_64 }
          - { name: linux-aarch64, runner: ubuntu-24.04-arm, target: aarch64 }
          - { name: macos-x86_64, runner: macos-15-intel, target: x86_64 }
          - { name: macos-aarch64, runner: macos-latest, target: aarch64 }
          - { name: windows-x64, runner: windows-latest, target: x64 }
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: ${{ matrix.python }}
      - uses: PyO3/maturin-action@v1
        with:
          target: ${{ matrix.platform.target }}
          manylinux: auto
          rust-toolchain: ${{ env.RUST_VERSION }}
          # Windows puts no version in the interpreter's name.
          args: >-
            --release --locked --out dist --interpreter
            ${{ runner.os == 'Windows' && 'python' || format('python{0}', matrix.python) }}
      - name: Run the wheel outside the checkout
        shell: bash
        run: |
          python -m pip install dist/*.whl
          cd "$RUNNER_TEMP"
          python - <<'PYTHON'
          import sys
          import sysconfig

          import numpy as np
          import icudo_rs as ic

          x = np.arange(300_000)
          exact = 300_001 / 3
          assert abs(ic.stats.gini_mean_difference(x).statistic / exact - 1) < 1e-12
          estimate = ic.ustat(lambda a, b: abs(a - b), x, rng=0)
          assert abs(estimate.statistic - exact) < 6 * estimate.design_error
          mmd = ic.stats.mmd_squared(np.zeros((500, 3)), np.ones((500, 3)), bandwidth=1)
          assert abs(mmd.statistic - (2 - 2 * np.exp(-1.5))) < 1e-10
          if sysconfig.get_config_var("Py_GIL_DISABLED"):
              assert not sys._is_gil_enabled()
          PYTHON
      - uses: actions/upload-artifact@v7
        with:
          name: wheel-${{ matrix.platform.name }}-${{ matrix.python }}
          path: dist

  sdist:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v7
      - uses: PyO3/maturin-action@v1
        with:
          command: sdist
          rust-toolchain: ${{ env.RUST_VERSION }}
          args: --out dist
      - uses: actions/upload-artifact@v7
        with:
          name: sdist
          path: dist
