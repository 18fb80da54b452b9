"""What the benchmarks share: a clock that waits for the device, paired rounds, and flags."""

import argparse
import statistics
import time

import torch


def parser(description):
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--device", type=torch.device, default="cpu")
    return flags


def seconds(function):
    def wait():
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()

    wait()
    start = time.perf_counter()
    function()
    wait()
    return time.perf_counter() - start


def paired_rounds(functions, rounds):
    """Each function's times, taken in turns so that a slow spell of the machine hits them all."""
    times = {name: [] for name in functions}
    for _ in range(rounds):
        for name, function in functions.items():
            time.sleep(0.02)  # Lets the last contestant's threads stop spinning.
            times[name].append(seconds(function))
    return times


def median_ratio(numerators, denominators):
    return statistics.median(a / b for a, b in zip(numerators, denominators, strict=True))


def print_table(header, rows):
    for row in header, ["---"] * len(header), *rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
