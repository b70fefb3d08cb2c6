name: CI

on:
  push:
    branches: [main]
    tags: ['v*']
  pull_request:

permissions:
  contents: read

jobs:
  # All the checks, on each Node. As root, for the tests that mount a file system in a namespace of their own.
  check:
    name: Node ${{ matrix.node }}
    strategy:
      fail-fast: false
      matrix:
        node: [20, 22, 24, current]
    runs-on: ubuntu-24.04
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-node@v6
        with:
          node-version: ${{ matrix.node }}
      - run: sudo --preserve-env env "PATH=$PATH" "HOME=$HOME" .ci/run

  # The binaries that are published. Apple's are linked by Apple's own tools, in the job below.
  build:
    name: Build ${{ matrix.platform }}
    strategy:
      matrix:
        platform: [linux-x64-gnu, linux-arm64-gnu, linux-x64-musl, linux-arm64-musl]
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-node@v6
        with:
          node-version: 24
      - run: node scripts/platforms/build.mjs ${{ matrix.platform }}
      - uses: actions/upload-artifact@v7
        with:
          name: binary-${{ matrix.platform }}
          path: target/binaries/*.node
          if-no-files-found: error

  macos:
    name: Build and test ${{ matrix.platform }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - { platform: darwin-x64, runner: macos-15-intel }
          - { platform: darwin-arm64, runner: macos-15 }
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-node@v6
        with:
          node-version: 24
      - run: .ci/run
      - uses: actions/upload-artifact@v7
        with:
          name: binary-${{ matrix.platform }}
          path: |
            generated/*.node
            generated/binding.d.ts
          if-no-files-found: error

  # Each Linux binary that is published, on its own processor and C library.
  test:
    name: Test ${{ matrix.platform }}
    needs: build
    strategy:
      fail-fast: false
      matrix:
        include:
          - { platform: linux-x64-gnu, runner: ubuntu-24.04, image: 'node:24-trixie' }
          - { platform: linux-arm64-gnu, runner: ubuntu-24.04-arm, image: 'node:24-trixie' }
          - { platform: linux-x64-musl, runner: ubuntu-24.04, image: 'node:24-alpine' }
          - { platform: linux-arm64-musl, runner: ubuntu-24.04-arm, image: 'node:24-alpine' }
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-node@v6
        with:
          node-version: 24
      - run: npm run build && rm -r generated/*.node generated/.inputs node_modules
      - uses: actions/download-artifact@v8
        with:
          name: binary-${{ matrix.platform }}
          path: generated
      # Privileged, for io_uring and for the tests that mount.
      - env:
          IMAGE: ${{ matrix.image }}
        run: |
          docker run --init --privileged --shm-size 2g -v "$PWD:/src" -w /src "$IMAGE" sh -ec '
            if command -v apk; then apk add build-base linux-headers bash util-linux setpriv coreutils python3; fi
            npm ci --workspaces --include-workspace-root --ignore-scripts
            node_modules/.bin/ava'

  pack:
    if: startsWith(github.ref, 'refs/tags/v')
    needs: [check, macos, test]
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-node@v6
        with:
          node-version: 24
          package-manager-cache: false
      - run: test "$GITHUB_REF_NAME" = "v$(node -p "require('./package.json').version")"
      - uses: actions/download-artifact@v8
        with:
          pattern: binary-*
          path: generated
          merge-multiple: true
      - run: npm ci --ignore-scripts && npx tsc
      - run: test "$(node scripts/pack.mjs tarballs | wc -l)" = 7
      - uses: actions/upload-artifact@v7
        with:
          name: tarballs
          path: tarballs

  # It has no token. Each of the seven packages names this workflow as its trusted publisher.
  publish:
    needs: pack
    runs-on: ubuntu-24.04
    permissions:
      id-token: write
    steps:
      - uses: actions/setup-node@v6
        with:
          node-version: 24
      - uses: actions/download-artifact@v8
        with:
          name: tarballs
      - name: Publish the platforms, and then the main package
        run: |
          version=${GITHUB_REF_NAME#v}
          case $version in *-*) tag=next ;; *) tag=latest ;; esac
          for tarball in ./bytekeel-darwin-*.tgz ./bytekeel-linux-*.tgz "./bytekeel-$version.tgz"; do
            # So that a run which failed halfway can be repeated.
            if [ "$(npm view "$(basename "$tarball" "-$version.tgz")@$version" version)" = "$version" ]; then continue; fi
            npm publish "$tarball" --access public --tag "$tag"
          done
