"""The likelihood of labels that err singly and by the patch, with their true classes summed out."""

import numpy as np

from custom_steps.kernels.channel import add_by_shift, label_chances


class Channel:
    """Label i is (its class + the shift of its patch) mod J with some confidence, else any other.

    Parameters
    ----------
    given : (n,) the labels
    patches : (n,) each label's patch from 0, or -1 if it has no shift
    powers : (n,) the power of each label's likelihood

    The methods take the classes' logits (n, J), the confidence (a number, or one for each
    label), and the prior of the shifts, (J,) or (G, J). Labels without a shift are units of their
    own, after the G patches.
    """

    def __init__(
        self,
        given: np.ndarray,
        patches: np.ndarray,
        powers: np.ndarray,
        n_labels: int,
        n_patches: int = 0,
    ) -> None:
        self.given, self.powers, self.n_labels = given.astype(np.int32), powers, n_labels
        self.n_patches, self.is_lone = max(n_patches, patches.max() + 1), patches < 0
        self.units = np.where(self.is_lone, self.n_patches + np.cumsum(self.is_lone) - 1, patches)

    def _chances(self, logits: np.ndarray, confidence: np.ndarray | float) -> np.ndarray:
        """(n, J): the probability of each label under each shift."""
        return label_chances(logits, self.given, confidence + np.zeros(len(logits)))

    def by_shift(
        self, logits: np.ndarray, confidence: np.ndarray | float, shifts: np.ndarray
    ) -> np.ndarray:
        """(units, J): the log-probability of each unit's labels together with each shift."""
        table = np.zeros((self.n_patches + self.is_lone.sum(), self.n_labels))
        table[: self.n_patches] = np.log(np.maximum(shifts, 1e-300))
        table[self.n_patches :, 1:] = -1e3
        add_by_shift(
            table, self._chances(logits, confidence), self.units, self.powers, self.n_patches
        )
        return table

    def log_likelihoods(
        self, logits: np.ndarray, confidence: np.ndarray | float, shifts: np.ndarray
    ) -> np.ndarray:
        """(units,), with the shifts summed out too."""
        table = self.by_shift(logits, confidence, shifts)
        patches, highest = table[: self.n_patches], table[: self.n_patches].max(1)
        return np.r_[
            highest + np.log(np.exp(patches - highest[:, None]).sum(1)), table[self.n_patches :, 0]
        ]
