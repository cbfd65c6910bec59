"""What the simulated systems share: drawing pairs and hiding who is who."""

from abc import ABC, abstractmethod

import numpy as np

from unpaired._errors import InputError
from unpaired._types import Matrix
from unpaired.data.batches import Batches


class System(ABC):
    """A joint law of a particle's position before and after."""

    @abstractmethod
    def _draw(self, count: int, rng: np.random.Generator) -> tuple[Matrix, Matrix]: ...

    def pairs(self, count: int, seed: int | None = 0) -> tuple[Matrix, Matrix]:
        """Draw `count` true pairs, as two (count, d) arrays."""
        return self._draw(count, np.random.default_rng(seed))

    def sample(self, batches: int, size: int, seed: int | None = 0) -> Batches:
        """Draw `batches` batches (the paper's N) of `size` pairs (M), with the pairing hidden."""
        if batches < 1 or size < 1:
            raise InputError(f"asked for {batches} batches of {size}. Ask for at least one point.")
        rng = np.random.default_rng(seed)
        xs, ys = (side.reshape(batches, size, -1) for side in self._draw(batches * size, rng))
        order = rng.permuted(np.tile(np.arange(size), (batches, 1)), axis=1)
        return Batches(xs, np.take_along_axis(ys, order[:, :, None], axis=1))
