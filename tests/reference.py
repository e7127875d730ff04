"""BSM and FoV-BSM with MagLS in plain float64 NumPy: the paper's chain, and the parallel form."""

import numpy as np


def reference_filters(
    steering, hrtf, weights, frequencies_hz, regularisation=1e-3, crossover_hz=1500.0
):
    """c = (VW²Vᴴ + λI)⁻¹VW²h*, as (bin, ear, mic).

    `steering` is (bin, mic, direction) and `hrtf` (bin, ear, direction). `weights` is (direction,),
    (bin, direction), or None for BSM. From the crossover up, h keeps its magnitude and takes the
    phase that the bin before reproduced.
    """
    steering, hrtf = np.asarray(steering, complex), np.asarray(hrtf, complex)
    bins, mics, directions = steering.shape
    weights = np.asarray(1.0 if weights is None else weights, float)
    squared = np.broadcast_to(weights**2, (bins, directions))
    filters = np.zeros((bins, hrtf.shape[1], mics), complex)
    for k, (v, target) in enumerate(zip(steering, hrtf, strict=True)):
        if k > 0 and frequencies_hz[k] >= crossover_hz:
            reproduced = filters[k - 1].conj() @ steering[k - 1]
            target = np.abs(target) * np.exp(1j * np.angle(reproduced))
        weighted = v * squared[k]
        gram = weighted @ v.conj().T + regularisation * np.eye(mics)
        filters[k] = np.linalg.solve(gram, weighted @ target.conj().T).T
    return filters


def parallel_targets(steering, hrtf, frequencies_hz, regularisation=1e-3, crossover_hz=1500.0):
    """h, but from the crossover up with the phase that BSM reproduces in the same bin."""
    bsm = reference_filters(steering, hrtf, None, frequencies_hz, regularisation, crossover_hz)
    by_magnitude = np.abs(hrtf) * np.exp(1j * np.angle(bsm.conj() @ steering))
    return np.where((frequencies_hz >= crossover_hz)[:, None, None], by_magnitude, hrtf)


def least_squares_filters(steering, targets, weights, regularisation=1e-3):
    """c = (VW²Vᴴ + λI)⁻¹VW²t* in all bins at once, for targets t that no weight enters."""
    weighted = steering * np.asarray(weights, float) ** 2
    gram = weighted @ steering.conj().mT + regularisation * np.eye(steering.shape[1])
    return np.linalg.solve(gram, weighted @ targets.conj().mT).mT
