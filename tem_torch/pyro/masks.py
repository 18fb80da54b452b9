"""Missing data: entries that a mask leaves out, and those that `obs_mask` imputes."""

import math
from typing import Any

import torch
from pyro.distributions import MaskedDistribution
from pyro.poutine.messenger import Messenger
from torch.distributions import Independent, Transform

from tem_torch.pyro.sites import Site


def kept_entries(site: Site) -> torch.Tensor | None:
    """A bool for each term of a site's `log_prob` that counts, or None if there is no mask."""
    masks, law = [site["mask"]], site["fn"]
    while isinstance(law, MaskedDistribution):
        masks, law = [*masks, law._mask], law.base_dist
    kept = None
    for mask in masks:
        if mask is not None and mask is not True:
            kept = torch.as_tensor(mask) if kept is None else kept & mask
    return kept


def is_imputed(site: Site) -> bool:
    """`obs_mask` makes a latent site of all entries, and masks out those that are observed."""
    return bool(site["name"].endswith("_unobserved") and torch.is_tensor(site["mask"]))


def with_idle_entries(
    site: Site, transform: Transform, free: torch.Tensor, log_jacobian: torch.Tensor
) -> torch.Tensor:
    """The masked entries of an imputed site have no density, so they get a standard normal."""
    normal = -free.square() / 2 - math.log(2 * math.pi) / 2
    for _ in range(transform.domain.event_dim):
        normal = normal.sum(-1)
    return torch.where(site["mask"], log_jacobian, normal)


class FillMaskedNaNs(Messenger):  # type: ignore[misc]
    """Autograd turns a NaN into a NaN gradient even under a mask, so it is replaced by a datum."""

    def __init__(self, names: frozenset[str]) -> None:
        super().__init__()
        self.names = names

    def _pyro_sample(self, site: Site) -> None:
        if site["name"] in self.names:
            value, events = site["value"], len(_elementary(site["fn"]).event_shape)
            rows = value.reshape(-1, *value.shape[value.ndim - events :])
            whole = ~rows.reshape(len(rows), -1).isnan().any(-1)
            datum = rows.index_select(0, whole.int().argmax()[None])[0].nan_to_num(1)
            missing = ~whole.reshape(*value.shape[: value.ndim - events], *[1] * events)
            site["value"] = torch.where(missing, datum, value)


def has_masked_nans(site: Site) -> bool:
    """For an observed site. A NaN that no mask leaves out is refused."""
    value, law = site["value"], site["fn"]
    if not (torch.is_tensor(value) and (nans := value.isnan()).any()):
        return False
    if type(_elementary(law)).__name__.startswith("NanMasked"):
        return False
    counted = nans & _kept_coordinates(law)
    if site["mask"] is not None:
        counted = counted & _over_events(site["mask"], law)
    if counted.any():
        raise ValueError(
            f"The data of the site {site['name']!r} hold NaN in {int(counted.sum())} entries that "
            "no mask leaves out. Leave them out with poutine.mask(mask=~y.isnan()), or impute "
            "them with obs_mask=~y.isnan()."
        )
    return True


def _kept_coordinates(law: Any) -> torch.Tensor:
    if not isinstance(law, MaskedDistribution | Independent):
        return torch.tensor(True)
    own = _over_events(law._mask, law) if isinstance(law, MaskedDistribution) else True
    return _kept_coordinates(law.base_dist) & own


def _over_events(mask: Any, law: Any) -> torch.Tensor:
    return torch.as_tensor(mask)[(..., *[None] * len(law.event_shape))]


def _elementary(law: Any) -> Any:
    while isinstance(law, MaskedDistribution | Independent):
        law = law.base_dist
    return law
