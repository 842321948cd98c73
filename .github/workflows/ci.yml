name: CI
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          # The last is the default; .ci/run finds the newest.
          python-version: |
            3.13
            3.11
      - run: .ci/run

  smoke:
    runs-on: ${{ matrix.os }}
    timeout-minutes: 10
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest, macos-15-intel]
        python-version: ["3.11", "3.12", "3.13"]
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python-version }}
      - run: pip install -c requirements.lock .
      - name: Separate and score the sample clips
        run: |
          rpca batch 'sample_videos/*/video.mp4' -o results --method gd --subsample 0.2
          for clip in $(ls sample_videos); do
            rpca evaluate "results/$clip/video.mp4" "sample_videos/$clip/truth.mkv" --json |
              jq --exit-status '.f_measure > 0.9'
          done
