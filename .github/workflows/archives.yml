name: archives

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  build:
    strategy:
      matrix:
        include:
          - os: ubuntu-latest
            targets: x86_64-unknown-linux-musl aarch64-unknown-linux-musl x86_64-pc-windows-gnu
          - os: macos-latest
            targets: aarch64-apple-darwin x86_64-apple-darwin
    runs-on: ${{ matrix.os }}
    timeout-minutes: 90
    env:
      TARGETS: ${{ matrix.targets }}
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install 1.95.0 && rustup override set 1.95.0
      - run: xargs rustup target add <<<"$TARGETS"
      - if: runner.os == 'Linux'
        run: tests/install --cross
      - run: xargs packaging/dist <<<"$TARGETS"
      - uses: actions/upload-artifact@v4
        with:
          name: archives-${{ runner.os }}
          path: target/dist
