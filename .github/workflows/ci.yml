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
          python-version: "3.11"
      - run: .ci/run

  smoke:
    runs-on: ubuntu-latest
    timeout-minutes: 10
    strategy:
      matrix:
        python-version: ["3.11", "3.13"]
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
