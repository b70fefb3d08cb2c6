name: CI

on:
  push:
    branches: [main]
    tags: ['v*']
  pull_request:

permissions:
  contents: read

jobs:
  # Builds each platform's binary on that platform, and runs all the checks against it.
  build:
    name: ${{ matrix.platform }}
    strategy:
      fail-fast: false
      matrix:
        include:
          # On glibc 2.31, so that the binary loads on systems as old as that.
          - { platform: linux-x64-gnu, runner: ubuntu-24.04, image: 'node:20-bullseye' }
          - { platform: linux-arm64-gnu, runner: ubuntu-24.04-arm, image: 'node:20-bullseye' }
          - { platform: linux-x64-musl, runner: ubuntu-24.04, image: 'node:20-alpine' }
          - { platform: linux-arm64-musl, runner: ubuntu-24.04-arm, image: 'node:20-alpine' }
          - { platform: darwin-x64, runner: macos-15-intel }
          - { platform: darwin-arm64, runner: macos-15 }
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
      - if: ${{ !matrix.image }}
        uses: actions/setup-node@v4
        with:
          node-version: 20
      - if: ${{ !matrix.image }}
        run: .ci/run
      # Privileged, for io_uring and for the tests that mount a file system in a namespace of their own.
      # That Debian has no recent Rust, so it borrows the runner's.
      - if: ${{ matrix.image }}
        env:
          IMAGE: ${{ matrix.image }}
        run: |
          case $IMAGE in *-bullseye) set -- -v ~/.cargo:/root/.cargo -v ~/.rustup:/root/.rustup ;; esac
          docker run --init --privileged --shm-size 2g "$@" -v "$PWD:/src" -w /src "$IMAGE" .ci/run
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.platform }}
          path: |
            generated/bytekeel.${{ matrix.platform }}.node
            generated/binding.d.ts
          if-no-files-found: error

  publish:
    if: startsWith(github.ref, 'refs/tags/v')
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: read
      # Each of the seven packages names this workflow as its trusted publisher.
      id-token: write
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: 24
      - run: test "$GITHUB_REF_NAME" = "v$(node -p "require('./package.json').version")"
      - uses: actions/download-artifact@v4
        with:
          path: generated
          merge-multiple: true
      - run: npm ci --ignore-scripts && npx tsc
      - name: Pack the six platforms and the main package
        run: node scripts/pack.mjs "$RUNNER_TEMP" > tarballs && test "$(wc -l < tarballs)" = 7
      - name: Publish them, the main package last
        env:
          # Only for the first release, since a package must exist before it can name a trusted publisher.
          NODE_AUTH_TOKEN: ${{ secrets.NPM_TOKEN }}
        run: |
          version=${GITHUB_REF_NAME#v}
          case $version in *-*) tag=next ;; *) tag=latest ;; esac
          registry=$(npm config get registry)
          if [ -n "$NODE_AUTH_TOKEN" ]; then npm config set "${registry#https:}:_authToken" "$NODE_AUTH_TOKEN"; fi
          while read -r tarball; do
            # So that a run which failed halfway can be repeated.
            if [ "$(npm view "$(basename "$tarball" "-$version.tgz")@$version" version)" = "$version" ]; then continue; fi
            npm publish "$tarball" --provenance --access public --tag "$tag"
          done < tarballs
