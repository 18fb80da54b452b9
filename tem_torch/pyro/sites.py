"""What a site of a model's trace is, and where it lies."""

from typing import Any

import numpy as np
import torch
from pyro.distributions import Delta, MaskedDistribution
from pyro.poutine.util import site_is_subsample

Site = dict[str, Any]
Sites = dict[str, torch.Tensor]


def is_computed(site: Site) -> bool:
    """By `pyro.deterministic`, or by a reparametrisation."""
    law = site["fn"]
    is_silent = isinstance(law, MaskedDistribution) and law._mask is False
    return bool(
        site["infer"].get("_deterministic") or (is_silent and isinstance(law.base_dist, Delta))
    )


def is_data(site: Site) -> bool:
    """For a site that is not one of the continuous latents, which count as observed here."""
    return bool(site["is_observed"] and not (site_is_subsample(site) or is_computed(site)))


def terms_shape(site: Site) -> torch.Size:
    """That of the site's `log_prob`."""
    law, value = site["fn"], torch.as_tensor(site["value"])
    own = value.shape[: max(0, value.ndim - len(law.event_shape))]
    return torch.Size(np.broadcast_shapes(own, law.batch_shape))


def plates_of(site: Site) -> set[str]:
    return {frame.name for frame in site["cond_indep_stack"]}
