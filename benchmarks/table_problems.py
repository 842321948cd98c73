"""Seeded matrices whose low-rank part is known. Tests use them too."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]


class Case(NamedTuple):
    shape: tuple[int, int]
    rank: int
    # The noise's deviation and the largest outlier, in deviations of L.
    noise: float
    size: float
    # Shares of the entries.
    outliers: float
    holes: float
    method: str
    rank_is_given: bool

    @property
    def is_possible(self) -> bool:
        """The shorter lines keep three clean entries for each component, and the method applies."""
        clean = min(self.shape) * (1 - self.holes) * (1 - self.outliers)
        refused = self.holes if self.method == "altproj" else self.rank_is_given
        return clean >= 3 * self.rank and not (refused and self.method in ("altproj", "alm"))

    @property
    def options(self) -> dict[str, Any]:
        return {"method": self.method, "rank": self.rank if self.rank_is_given else None}

    def build(self) -> tuple[Matrix, Matrix]:
        """The matrix, and its low-rank part."""
        levels = (self.noise, self.size, self.outliers, self.holes)
        generator = np.random.default_rng([*self.shape, self.rank, *(int(100 * x) for x in levels)])
        left, right = (generator.normal(size=(side, self.rank)) for side in self.shape)
        truth = left @ right.T / self.rank**0.5
        spikes = generator.uniform(-self.size, self.size, self.shape)
        matrix = truth + spikes * (generator.random(self.shape) < self.outliers)
        matrix += generator.normal(0, self.noise, self.shape)
        hidden = generator.random(self.shape) < self.holes
        hidden[hidden.all(axis=1)] = hidden[:, hidden.all(axis=0)] = False
        return np.where(hidden, np.nan, matrix), truth


FACTORS = (
    ((500, 10), (500, 20), (300, 50), (150, 150), (10, 300), (20, 500), (60, 1000)),
    (1, 2, 5, 10),
    (0.0, 0.01, 0.1, 0.5),
    (3.0, 10.0),
    (0.0, 0.05, 0.2),
    (0.0, 0.1, 0.6),
    ("gd", "riemannian", "double-threshold", "altproj", "alm"),
    (False, True),
)


def grid() -> list[Case]:
    """Every possible case, shuffled so that any stretch is a fair sample."""
    cases = [case for case in map(Case._make, itertools.product(*FACTORS)) if case.is_possible]
    return [cases[at] for at in np.random.default_rng(0).permutation(len(cases))]


def shaded_pictures(pixels: int, seed: int = 0) -> tuple[Matrix, Matrix]:
    """Pixels by 64 photos of a matte surface with soft shadows, and the same without shadows."""
    generator = np.random.default_rng(seed)
    normals = generator.normal((0, 0, 1), (0.6, 0.6, 0.1), (pixels, 3))
    lights = generator.normal((0, 0, 0.5), (1, 1, 0.2), (64, 3))
    normals, lights = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (normals, lights))
    shadows = 1 / (1 + np.exp(-8 * (generator.normal(size=(pixels, 3)) @ lights.T + 1)))
    lit = generator.uniform(80, 220, (pixels, 1)) * np.maximum(normals @ lights.T, 0)
    return np.round(lit * shadows + generator.normal(5, 0.7, lit.shape)), lit + 5


def faces(seed: int = 0) -> tuple[Matrix, Matrix]:
    """A bump under 48 lights, with a patch of cast shadow opposite each light."""
    generator = np.random.default_rng(seed)
    y, x = np.mgrid[-1:1:28j, -1:1:28j].reshape(2, -1)
    normals = np.column_stack([x, y, np.full(x.size, 1.5)]) + generator.normal(0, 0.1, (x.size, 3))
    lights = generator.normal((0, 0, 1), (0.3, 0.3, 0.05), (48, 3))
    truth = generator.uniform(50, 100, (x.size, 1)) * (normals @ lights.T)
    shadow = np.hypot(x[:, None] + 1.5 * lights[:, 0], y[:, None] + 1.5 * lights[:, 1]) < 0.4
    return truth * np.where(shadow, 0.2, 1) + generator.normal(0, 1.5, truth.shape), truth


def song(seed: int = 0) -> tuple[Matrix, Matrix]:
    """The spectrograms of a voice over four repeating chords, and of the chords alone."""
    from scipy.signal import stft

    generator, rate = np.random.default_rng(seed), 8000
    time = np.arange(12 * rate) / rate
    beat, within = np.divmod(time, 0.5)
    chords = 110 * 2 ** (generator.integers(0, 24, (4, 3)) / 12)[beat.astype(int) % 4]
    backing = sum(np.sin(2 * np.pi * k * chords * time[:, None]).sum(1) / k for k in range(1, 9))
    backing = backing * np.exp(-3 * within) + generator.normal(size=time.size) * np.exp(
        -20 * within
    )
    note = (time / 0.37).astype(int)
    pitch = 220 * 2 ** (generator.integers(0, 15, note[-1] + 1) / 12)[note]
    phase = 2 * np.pi * np.cumsum(pitch * (1 + 0.02 * np.sin(2 * np.pi * 5.5 * time))) / rate
    voice = sum(np.sin(k * phase) / k for k in range(1, 8))
    voice = voice * (generator.random(note[-1] + 1) < 0.7)[note]
    mix, truth = (np.abs(stft(each, nperseg=512)[2]) for each in (backing + voice, backing))
    return mix, truth


def death_rates(seed: int = 0) -> tuple[Matrix, Matrix]:
    """Log rates by year and age, with two wars that strike young adults."""
    generator, ages = np.random.default_rng(seed), np.arange(90)
    trend = np.cumsum(generator.normal(-0.02, 0.02, (120, 1)), axis=0)
    truth = -7 + ages / 15 + 3 * np.exp(-ages / 3) + trend * (1.5 - ages / 80)
    matrix = truth + generator.normal(0, 0.02 + 0.05 * np.exp(-ages / 25), truth.shape)
    matrix[np.r_[14:19, 39:45], 18:42] += generator.uniform(0.8, 2, (11, 1))
    return matrix, truth


def relative_error(found: Matrix, truth: Matrix) -> float:
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))
