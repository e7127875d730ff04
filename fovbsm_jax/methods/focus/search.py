"""The search's tables as `focus` has them, with its own description of the device."""

from dataclasses import dataclass

import jax

from fovbsm_jax.filters.rig import Rig
from fovbsm_jax.locating.search import SearchTables, search_tables
from fovbsm_jax.methods.focus.traits import Traits, describe_device


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Searcher(SearchTables):
    """The tables of the search for one rig. Made by `prepare_searcher`.

    Attributes:
        bin_whitener: Makes a diffuse field's covariance the identity, in each bin.
        whitener: Its mean over each band, in real form.
        white_noise: The covariance of sensor noise after whitening.
        places: The rig's grid at each of a few distances, the farthest first.
        table: Their unit steering vectors in every second band, as the search reads them.
        blind: The axes along which the array has no extent.
        traits: What the learned stage reads of the device.

    Example:
        >>> import fovbsm_jax as fb
        >>> searcher = fb.prepare_searcher(fb.prepare_rig(fb.load_array("aria5"), fb.load_hrtf()))
        >>> searcher.places.direction.shape
        (1200, 3)
    """

    traits: Traits


@jax.jit
def prepare_searcher(rig: Rig) -> Searcher:
    """Prepare the search for sources once, for any number of recordings.

    Args:
        rig: The search covers its grid: the whole sphere, or the measured part of it.

    Returns:
        The tables that `locate_sources` takes.

    Example:
        >>> import fovbsm_jax as fb
        >>> rig = fb.prepare_rig(fb.load_array("aria5"), fb.load_hrtf())
        >>> isinstance(fb.prepare_searcher(rig), fb.Searcher)
        True
    """
    return Searcher(**vars(search_tables(rig)), traits=describe_device(rig))
