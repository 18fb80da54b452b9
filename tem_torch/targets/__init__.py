"""Models with known answers, for tests, benchmarks and first steps.

Each Gibbs target is a module that maps a batch to its energies: `tt.TEM(potential=target)`. Its
`mean` and `variance`, at temperature 1, are float64 and shaped like one chain. Where it is
known, `log_normalizer` is `log ∫ exp(−U) dx`.
"""

from tem_torch.targets.gaussians import FortyGaussians, Gaussian, GaussianMixture
from tem_torch.targets.paper import PaperExample, ScalarDrift
from tem_torch.targets.particles import LennardJones
from tem_torch.targets.wells import DoubleWell, GinzburgLandau, ManyWell, MuellerBrown

__all__ = [
    "DoubleWell",
    "FortyGaussians",
    "Gaussian",
    "GaussianMixture",
    "GinzburgLandau",
    "LennardJones",
    "ManyWell",
    "MuellerBrown",
    "PaperExample",
    "ScalarDrift",
]
