"""A cluster of 13 Lennard-Jones atoms in a trap: `tem-torch sample lennard_jones.py`.

MALT rejects the steps that would throw an atom out of another's core. The mean energy is −41.6.
"""

import tem_torch as tt

cluster = tt.targets.LennardJones(13)


def observe(x):
    offsets = x - x.mean(1, keepdim=True)
    return {"energy": cluster(x), "gyration_radius": offsets.square().sum(-1).mean(-1).sqrt()}


kernel = tt.MALT(cluster)
x0 = cluster.start(64)
num_samples = 500
