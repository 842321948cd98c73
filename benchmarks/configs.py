"""Runs each file of configs/ on the start of every reference clip. Exits 1 if any run fails.

usage: python -m benchmarks.configs DATA [CONFIG...]
"""

import sys
import tempfile
from pathlib import Path

import rpca_cli
from rpca_cli.errors import RpcaError

FRAMES = 200


def clips(data: Path) -> list[Path]:
    scored = [data.glob(f"{group}/*/video.*") for group in ("clips", "hard", "field")]
    formats = (path for path in data.glob("formats/*") if path.suffix != ".tsv")
    return [path for group in (*scored, formats) for path in sorted(group)]


def main(data: Path, configs: list[Path]) -> int:
    runs = [(config, clip) for config in configs for clip in clips(data)]
    if not runs:
        sys.exit(f"{data} holds no clips. Name the folder of the reference footage.")
    failures = 0
    for config, clip in runs:
        with tempfile.TemporaryDirectory() as scratch:
            try:
                result = rpca_cli.separate(
                    clip, Path(scratch, "out"), config=config, end=FRAMES, outputs=["mask"]
                )
                outcome = result.report["stop_reason"]
            except RpcaError as error:
                failures, outcome = failures + 1, f"FAILED: {error}"
        print(config.name, clip.relative_to(data), outcome, sep="\t", flush=True)
    print(f"{failures} of {len(runs)} runs failed.")
    return int(failures > 0)


if __name__ == "__main__":
    shipped = sorted(Path(__file__).parents[1].glob("configs/*.toml"))
    sys.exit(main(Path(sys.argv[1]), [Path(name) for name in sys.argv[2:]] or shipped))
