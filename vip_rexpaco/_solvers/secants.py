"""The solver's last few steps, and the inverse Hessian that they imply (L-BFGS)."""

import numpy as np

from .._kernels.vectors import free_products, free_sum
from .._runtime.threads import Team
from .cost import Linear

_WORTH_SHARING = 2**18  # values; for fewer, waking a thread takes as long as the work


class Secants:
    """The last ``memory`` steps, each with the change that it made to the gradient."""

    def __init__(self, memory: int, team: Team) -> None:
        self._memory, self._team = memory, team
        self._scale = 1.0
        self.clear()

    def __len__(self) -> int:
        return min(self._added, self._memory)

    def clear(self) -> None:
        self._added = self._scale_due = 0
        self._steps = self._changes = np.empty((0, 0))

    def add(self, step: np.ndarray, change: np.ndarray) -> None:
        if not self._added:
            self._steps, self._changes = np.empty((2, self._memory, step.size), step.dtype)
        slot = self._added % self._memory
        self._steps[slot], self._changes[slot] = step.ravel(), change.ravel()
        self._added += 1

    def direction(self, gradient: np.ndarray, free: np.ndarray, precondition: Linear) -> np.ndarray:
        """The inverse Hessian of the variables where ``free`` is 1, applied to ``gradient``.

        The two-loop recursion runs on the vectors' products, so that each is read few times.
        """
        count, shape = len(self), gradient.shape
        if not count:
            return self._scale * precondition(gradient * free) * free
        if gradient.size != self._steps.shape[1]:  # the kernels do not check their indices
            raise ValueError("the gradient's size is not that of the remembered steps")
        team = self._team if gradient.size > _WORTH_SHARING else Team()
        steps, changes, mask = self._steps[:count], self._changes[:count], free.ravel()

        def flat(vector: np.ndarray) -> np.ndarray:
            return vector.astype(steps.dtype, copy=False).ravel()

        def products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            parts = team.spans(lambda a, b: free_products(left, right, mask, a, b), len(mask))
            return np.sum(parts, axis=0)

        def total(
            scale: float, base: np.ndarray, weights: np.ndarray, vectors: np.ndarray
        ) -> np.ndarray:
            out = np.empty_like(base)
            team.spans(
                lambda a, b: free_sum(scale, base, weights, vectors, mask, a, b, out), len(mask)
            )
            return out.reshape(shape)

        crossed, pulls = products(steps, changes), products(steps, flat(gradient)[None])[:, 0]
        newest_first = (self._added - 1 - np.arange(count)) % self._memory
        used = [slot for slot in newest_first if crossed[slot, slot] > 0]
        along, back = np.zeros((2, count))
        for slot in used:
            along[slot] = (pulls[slot] - crossed[slot] @ along) / crossed[slot, slot]

        rest = total(1.0, flat(gradient), -along, changes)
        # The scale hardly changes, and measuring it costs as much as the direction.
        newest = [
            changes[slot].reshape(shape) * free for slot in used[: self._added >= self._scale_due]
        ]
        guess, *probed = self._team.map(precondition, [rest, *newest])
        if newest:
            self._scale_due = self._added + 3
            self._scale = float(crossed[used[0], used[0]] / np.vdot(newest[0], probed[0]))

        pulls = self._scale * products(changes, flat(guess)[None])[:, 0]
        for slot in reversed(used):
            back[slot] = along[slot] - (pulls[slot] + back @ crossed[:, slot]) / crossed[slot, slot]
        return total(self._scale, flat(guess), back, steps)
