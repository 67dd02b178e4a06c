name: release
on:
  push:
    tags: ["v*"]
permissions:
  contents: read
jobs:
  checks:
    uses: ./.github/workflows/checks.yaml
  release:
    needs: checks
    # The oldest runner, since the binary needs a C library no older than the one that it was built with.
    runs-on: ubuntu-22.04
    timeout-minutes: 60
    permissions:
      contents: write
      packages: write
    env:
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v4
      - name: Check that the tag is the version
        run: |
          grep -qxF "appVersion: ${GITHUB_REF_NAME#v}" helm/baxos/Chart.yaml
          echo "IMAGE_REPOSITORY=ghcr.io/${GITHUB_REPOSITORY,,}" >>"$GITHUB_ENV"
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - run: make dist image "IMAGE=$IMAGE_REPOSITORY:${GITHUB_REF_NAME#v}"
      - name: Publish
        run: |
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          docker push "$IMAGE_REPOSITORY:${GITHUB_REF_NAME#v}"
          gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes dist/*
