"""Rebuilds the network's weights from a seed. A run that was stopped goes on where it was."""

import argparse
import multiprocessing
import pickle
import time
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from training.batches import batch, lifelike
from training.examples import OBJECT, UNSCORED, Example, examples_of, speck_examples_of
from training.network import Muon, UNet, export
from training.patterns import Dice

_SHIPPED = Path(__file__).parent.parent / "rpca_cli/separation/foreground/network.npz"
_TAKES_PER_FILE, _STEPS_PER_CHECKPOINT = 50, 500
_MUON_RATE, _ADAM_RATE, _DECAY = 0.012, 0.004, 0.03
# The shares of the run in which the rates rise from nothing, and fall to it.
_RISE, _FALL = 0.01, 0.6
# The share of the run after which examples are drawn as often as footage has their like.
_LATE = 2 / 3


def _generate(path: Path, first: int, make: Callable[[int], list[Example]]) -> None:
    if not path.exists():
        found = [each for n in range(_TAKES_PER_FILE) for each in make(first + n)]
        path.with_suffix(".part").write_bytes(pickle.dumps(found))
        path.with_suffix(".part").rename(path)


def generated(folder: Path, seed: int, takes: int, processes: int) -> list[Example]:
    """Of that many takes, and a tenth as many of specks."""
    kinds = ("takes", takes, examples_of), ("specks", takes // 10, speck_examples_of)
    jobs = [
        (folder / f"{name}-{first}.pickle", first, make)
        for name, count, make in kinds
        for first in range(seed * 1_000_000, seed * 1_000_000 + count, _TAKES_PER_FILE)
    ]
    with multiprocessing.Pool(processes) as pool:
        pool.starmap(_generate, jobs, 1)
    return [each for path, *_ in jobs for each in pickle.loads(path.read_bytes())]


def loss_of(odds: Tensor, labels: Tensor) -> Tensor:
    """Cross-entropy, and each crop's Dice, by which small objects count as much as large."""
    truth, scored = (labels == OBJECT).float(), (labels != UNSCORED).float()
    entropy = torch.nn.functional.binary_cross_entropy_with_logits(
        odds, truth, scored * (1 + 0.3 * truth)
    )
    found = odds.sigmoid() * scored
    dice = (2 * (found * truth).sum((1, 2)) + 30) / ((found + truth).sum((1, 2)) + 30)
    return 2 * entropy + 1 - dice.mean()


def train(examples: list[Example], seed: int, steps: int, checkpoint: Path, out: Path) -> None:
    torch.manual_seed(seed)
    network = UNet().to(memory_format=torch.channels_last)
    matrices = {n: w for n, w in network.named_parameters() if w.ndim == 4 and "head" not in n}
    others = [w for n, w in network.named_parameters() if n not in matrices]
    optimisers = (
        Muon(list(matrices.values()), _MUON_RATE, _DECAY),
        torch.optim.Adam(others, fused=True),
    )
    parts, done, losses, started = (network, *optimisers), 0, [], time.monotonic()
    late = lifelike(examples)
    if checkpoint.exists():
        done, states = torch.load(checkpoint)
        for part, state in zip(parts, states, strict=True):
            part.load_state_dict(state)
    for step in range(done + 1, steps + 1):
        share = min(1, step / (_RISE * steps), (1 - step / steps) / _FALL)
        for optimiser, rate in zip(optimisers, (_MUON_RATE, _ADAM_RATE), strict=True):
            optimiser.param_groups[0]["lr"] = share * rate
        dice, is_late = Dice(seed * 1_000_000 + step), step > _LATE * steps
        channels, labels = map(
            torch.from_numpy, batch(dice, late if is_late else examples, is_late)
        )
        network.zero_grad()
        odds = network(channels.contiguous(memory_format=torch.channels_last))
        loss = loss_of(torch.nn.functional.pixel_shuffle(odds, 2)[:, 0], labels)
        loss.backward()
        for optimiser in optimisers:
            optimiser.step()
        losses.append(loss.item())
        if step % _STEPS_PER_CHECKPOINT == 0 or step == steps:
            torch.save(
                (step, [each.state_dict() for each in parts]), checkpoint.with_suffix(".part")
            )
            checkpoint.with_suffix(".part").replace(checkpoint)
            seconds = time.monotonic() - started
            print(f"step {step}: loss {sum(losses) / len(losses):.4f}, {seconds:.0f} s", flush=True)
            losses.clear()
    export(network, out)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the generated examples and the checkpoint")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--takes", type=int, default=2000)
    parser.add_argument("--steps", type=int, default=36_000)
    parser.add_argument("--processes", type=int, default=2, help="that generate takes")
    parser.add_argument("--out", type=Path, default=_SHIPPED)
    asked = parser.parse_args()
    asked.folder.mkdir(parents=True, exist_ok=True)
    examples = generated(asked.folder, asked.seed, asked.takes, asked.processes)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    checkpoint = asked.folder / f"checkpoint-{asked.seed}-{asked.takes}-{asked.steps}.pt"
    train(examples, asked.seed, asked.steps, checkpoint, asked.out)


if __name__ == "__main__":
    main()
