"""A run's bookkeeping: the loss terms of each epoch, the best epoch, and when to stop."""

import math
from collections import Counter
from dataclasses import dataclass, field

from fovbsm_jax.training.recipe import TrainingRecipe


@dataclass
class Progress:
    """What the loop knows besides the arrays. It is stored as JSON in each checkpoint."""

    step: int = 0
    seconds: float = 0.0
    sums: dict[str, float] = field(default_factory=dict)
    """The current epoch's loss terms so far, with "steps" taken and "skipped"."""
    history: list[dict[str, float]] = field(default_factory=list)
    best_epoch: int = 0
    best_loss: float | None = None
    waited_s: float = 0.0
    """How long the current epoch has waited for its batches."""

    def add_step(self, terms: dict[str, float] | None) -> None:
        """Count a step with its loss terms, or with None if it was skipped."""
        sums = Counter(self.sums)
        sums.update({"skipped": 1} if terms is None else terms | {"steps": 1})
        self.sums = dict(sums)
        self.step += 1

    def add_epoch(self, validation: dict[str, float], recipe: TrainingRecipe) -> bool:
        """Close an epoch that took at least one step, and say whether it is the best so far."""
        sums, self.sums, epoch = self.sums, {}, len(self.history) + 1
        steps, skipped = sums.pop("steps"), sums.pop("skipped", 0)
        row = {"epoch": epoch, "seconds": round(self.seconds, 1), "skipped_steps": skipped}
        epoch_s = self.seconds - (self.history[-1]["seconds"] if self.history else 0)
        row["data_wait_share"] = round(self.waited_s / max(epoch_s, self.waited_s, 1e-3), 3)
        self.waited_s = 0.0
        row |= {f"train_{name}": total / steps for name, total in sorted(sums.items())}
        self.history.append(row | {f"validation_{name}": x for name, x in validation.items()})
        loss = validation["loss"] if math.isfinite(validation["loss"]) else math.inf
        # The full loss is not comparable with the DOA loss that came before it.
        if self.best_loss is None or loss < self.best_loss or epoch == recipe.doa_only_epochs + 1:
            self.best_epoch, self.best_loss = epoch, loss
        return self.best_epoch == epoch

    def doa_only(self, recipe: TrainingRecipe) -> bool:
        """Whether the current epoch leaves out the solve."""
        return len(self.history) < recipe.doa_only_epochs

    def finished(self, recipe: TrainingRecipe) -> bool:
        """Whether the epochs or the patience are used up."""
        stale = len(self.history) - max(self.best_epoch, recipe.doa_only_epochs)
        return len(self.history) >= recipe.epochs or stale >= recipe.patience
