"""Made-up events and backgrounds, which keep the suppressor from knowing only the recorded ones.

All sounds are float32 arrays of one clip's length. Times are in seconds, and frequencies in hertz.
"""

import numpy as np
from scipy import fft


class Sounds:
    """Draws clips of `length` samples at one sample `rate`."""

    def __init__(self, rng: np.random.Generator, rate: int, length: int) -> None:
        self.rng, self.rate, self.length = rng, rate, length

    def spread(self, low: float, high: float) -> float:
        """Return a number whose logarithm is uniform."""
        return float(low * (high / low) ** self.rng.random())

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def curve(self, seconds: float, length: int | None = None) -> np.ndarray:
        """Return a random curve of about unit variance, which changes within about that time."""
        length = length or self.length
        knots = self.rng.standard_normal(int(length / (seconds * self.rate)) + 3, np.float32)
        at = np.arange(length, dtype=np.float32) / (seconds * self.rate) + self.rng.random()
        index = at.astype(int)
        rise = at - index.astype(np.float32)
        return knots[index] + np.diff(knots, append=knots[-1])[index] * rise**2 * (3 - 2 * rise)

    def colour(self, length: int, depth: float, resonances: int = 0) -> np.ndarray:
        """Return random gains (length // 2 + 1,), which stray by about `depth` decibels."""
        octaves = np.linspace(3, 16, 400)
        decibels = np.interp(octaves, np.arange(3, 17), self.rng.normal(0, depth / 2, 14).cumsum())
        for _ in range(self.rng.integers(resonances + 1)):
            distance = (octaves - self.rng.uniform(6, 13.5)) / self.spread(0.03, 0.4)
            decibels += self.rng.uniform(3, 25) / (1 + distance**2)
        gains = 10 ** ((decibels - decibels.max()) / 20)
        return np.interp(fft.rfftfreq(length, 1 / self.rate), 2**octaves, gains).astype(np.float32)

    def shaped(self, x: np.ndarray, knee: float, slope: float, resonances: int = 3) -> np.ndarray:
        """Colour `x`, with gains that fall as the power `slope` of the frequency above `knee`."""
        size = fft.next_fast_len(len(x), True)
        f = fft.rfftfreq(size, 1 / self.rate).astype(np.float32)
        gains = self.colour(size, 6, resonances) * (1 + (f / knee) ** 2) ** (-slope / 2)
        if self.chance(0.6):
            gains *= f**2 / (f**2 + self.spread(15, 500) ** 2)
        return unit(fft.irfft(fft.rfft(x, size) * gains, size)[: len(x)])

    def white(self, length: int | None = None) -> np.ndarray:
        return self.rng.standard_normal(length or self.length, np.float32)

    def harmonics(self, pitch: np.ndarray, count: int, slope: float) -> np.ndarray:
        """Return up to `count` harmonics of a `pitch` (n,), of which none is beyond Nyquist."""
        orders = np.arange(1, max(min(count, int(self.rate / 2 / pitch.max())), 1) + 1)
        phase = (2 * np.pi * (np.cumsum(pitch, dtype=float) / self.rate % 1)).astype(np.float32)
        sizes = orders ** -float(slope) * np.exp(0.5 * self.rng.standard_normal(len(orders)))
        return sizes.astype(np.float32) @ np.sin(np.outer(orders.astype(np.float32), phase))

    def reverberant(self, x: np.ndarray, wet: float) -> np.ndarray:
        decay = self.spread(0.02, 0.15) * self.rate
        tail = self.white(n := int(5 * decay)) * np.exp(-np.arange(n, dtype=np.float32) / decay)
        size = fft.next_fast_len(len(x) + n, True)
        echo = fft.irfft(fft.rfft(x, size) * fft.rfft(tail, size), size)[: len(x)]
        return unit(x) + wet * unit(echo)

    def events(self) -> np.ndarray:
        """Return a run of voices, whistles, notes or bursts, with pauses between them."""
        kind = [self._voice, self._whistle, self._note, self._note, self._burst][
            self.rng.integers(5)
        ]
        x, size, place = (
            np.zeros(self.length, np.float32),
            self.spread(0.06, 0.6),
            self.rng.random(),
        )
        at, pauses = int(self.rng.uniform(0, 0.3) * self.length), self.rng.uniform(0.1, 0.7)
        while at < self.length:
            n = int(size * self.spread(0.4, 2.5) * self.rate)
            x[at : at + n] += self.spread(0.15, 1) * unit(kind(n, place))[: self.length - at]
            at += int(
                n * (self.rng.uniform(1, 3) if self.chance(pauses) else self.rng.uniform(0.25, 1))
            )
        return self.reverberant(x, self.spread(0.05, 0.7)) if self.chance(0.3) else x

    def background(self) -> np.ndarray:
        """Return hiss, crackle, rumble, a machine or a chorus of insects."""
        kinds = self._hiss, self._crackle, self._rumble, self._machine, self._chorus
        return unit(kinds[self.rng.choice(5, p=[0.35, 0.12, 0.2, 0.15, 0.18])]())

    def _envelope(self, n: int, struck: bool) -> np.ndarray:
        t = np.linspace(0, 1, n, dtype=np.float32)
        if struck:
            attack = (t * self.spread(8, 400)).clip(max=1)
            return attack * np.exp(-self.rng.uniform(1, 6) * t) * (8 * (1 - t)).clip(max=1)
        return (4 * t * (1 - t)) ** self.spread(0.3, 3)

    def _voice(self, n: int, place: float) -> np.ndarray:
        pitch = 80 * 9**place * np.exp(self.spread(0.01, 0.2) * self.curve(0.15, n))
        source = unit(self.harmonics(pitch, 40, 0)) + self.spread(0.02, 0.8) * self.white(n)
        return self.shaped(source, self.spread(300, 3000), 1.5, 4) * self._envelope(n, False)

    def _whistle(self, n: int, place: float) -> np.ndarray:
        glide = self.spread(0.01, 0.3) * self.curve(self.spread(0.01, 0.2), n)
        pitch = (600 * (self.rate / 2000) ** place * np.exp(glide)).clip(max=0.45 * self.rate)
        return self.harmonics(pitch, 3, 2.5) * self._envelope(n, False)

    def _note(self, n: int, place: float) -> np.ndarray:
        pitch = 70 * 12**place * 2 ** (self.rng.integers(13) / 12)
        vibrato = 1 + self.spread(1e-4, 1e-2) * self.curve(0.08, n)
        tone = self.harmonics(pitch * vibrato, 20, self.rng.uniform(0.7, 2.5))
        return tone * self._envelope(n, self.chance(0.7))

    def _burst(self, n: int, place: float) -> np.ndarray:
        noise = self.shaped(self.white(n), 100 * 60**place, self.rng.uniform(0.5, 3))
        return noise * self._envelope(n, self.chance(0.6))

    def _hiss(self) -> np.ndarray:
        if self.chance(0.15):
            return self.white()
        return self.shaped(self.white(), self.spread(20, 4000), self.rng.uniform(0, 2))

    def _crackle(self) -> np.ndarray:
        flicker = np.exp(self.rng.uniform(0.5, 1.5) * self.curve(self.spread(5e-4, 0.02)))
        return self.shaped(self.white() * flicker, self.spread(300, 8000), self.rng.uniform(0, 1.5))

    def _rumble(self) -> np.ndarray:
        gusts = np.exp(self.rng.uniform(0, 1) * self.curve(self.spread(0.15, 1.5)))
        return gusts * self.shaped(
            self.white(), self.spread(20, 250), self.rng.uniform(1.5, 3.5), 1
        )

    def _machine(self) -> np.ndarray:
        pitch = self.spread(25, 600) * np.exp(self.spread(1e-4, 0.02) * self.curve(1))
        return self.harmonics(pitch, int(self.rng.integers(1, 20)), self.rng.uniform(0, 1.5))

    def _chorus(self) -> np.ndarray:
        x, t = (
            np.zeros(self.length, np.float32),
            np.arange(self.length, dtype=np.float32) / self.rate,
        )
        centre = self.spread(1500, min(0.4 * self.rate, 9000))
        for _ in range(self.rng.integers(1, 6)):
            wobble = self.spread(0.003, 0.1) * self.curve(self.spread(1e-3, 0.02))
            call = self.harmonics(centre * self.spread(0.8, 1.2) * (1 + wobble), 2, 3)
            for low, high in (1.5, 8), (15, 80):  # Insects chirp, and each chirp is a trill.
                beat = np.sin(2 * np.pi * self.spread(low, high) * t + self.rng.uniform(0, 7))
                call *= (1 + self.rng.uniform(0, 2) * beat).clip(0)
            x += self.spread(0.2, 1) * unit(call)
        return x


def unit(x: np.ndarray) -> np.ndarray:
    """Return `x` with a mean square of 1, unless it is silent."""
    return np.asarray(x / (np.sqrt(np.mean(x * x)) + 1e-20), np.float32)
