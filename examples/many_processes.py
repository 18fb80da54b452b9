"""Shard chains over processes: `torchrun --nproc-per-node 2 examples/many_processes.py`."""

import torch

import tem_torch as tt


def main():
    target = tt.targets.DoubleWell(100)
    # Every rank gives the whole batch, steps its own share, and gets the whole answer.
    found = tt.estimate(
        tt.LeimkuhlerMatthews(potential=target),
        target.start(101),
        lambda x: x.square().sum(-1),
        num_steps=1000,
        warmup_steps=300,
        seed=0,
        distributed=True,
    )
    if torch.distributed.get_rank() == 0:
        print(f"E‖x‖² = {found.mean:.3f} ± {found.stderr:.3f} (exact: {target.variance.sum():.3f})")


if __name__ == "__main__":
    main()
