"""Plants faults one at a time in a copy of the source, and sees that the quick tests find each.

The areas to try may be named. A test that fails anyway would seem to find a fault, so `make test`
must pass first.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
# The file, its true text, the fault, and the tests to try: a file or a folder, and after "::" any
# expression for pytest's -k. Paths are given by their ends, so that a package can move.
FAULTS = {
    "schemes": [
        (
            "scheme/schedule.py",
            "(2 * temperature * size).sqrt()",
            "(2.1 * temperature * size).sqrt()",
            "kernels/test_schemes.py",
        ),
        (
            "kernels/leimkuhler_matthews.py",
            "aux.noise + noise)",
            "noise + noise)",
            "kernels/test_schemes.py",
        ),
        (
            "kernels/baoab.py",
            "expm1(-2 * friction * h)",
            "expm1(-friction * h)",
            "kernels/test_schemes.py",
        ),
        (
            "kernels/mala.py",
            "mean_move(proposed.drift))",
            "mean_move(aux.drift))",
            "kernels/test_schemes.py",
        ),
        (
            "kernels/malt.py",
            "after.square() - before.square()",
            "after.square() - midway.square()",
            "kernels/test_malt.py",
        ),
        (
            "kernels/tamed.py",
            "(1 + safe_norm(untamed)",
            "(1 + 2 * safe_norm(untamed)",
            "kernels/test_schemes.py",
        ),
        (
            "scheme/metropolis.py",
            "return self.force(context, x)\n",
            "return aux\n",
            "kernels/test_driven.py",
        ),
    ],
    "tempering": [
        (
            "tempering/scheme.py",
            "(colder - hotter).nan_to_num",
            "(colder - hotter).mul(0.8).nan_to_num",
            "tempering",
        ),
        ("tempering/reference.py", "self.scale * self.within", "self.scale", "tempering"),
        ("tempering/warmup.py", "inner.is_exact and not", "False and", "test_tempering.py::virial"),
        (
            "tempering/results.py",
            "travelled >= _FEWEST_TRIPS_PER_STATE",
            "travelled >= 0",
            "tempering",
        ),
    ],
    "compiler": [
        (
            "native/emit.py",
            "math.prod(shape[2:]) * self.schedule.tile",
            "math.prod(shape[3:]) * self.schedule.tile",
            "tempering",
        ),
        (
            "native/normals.py",
            "(elements.chains + address[4])",
            "elements.chains",
            "test_distributed.py",
        ),
        ("native/memory.py", "(view.offset - layout.offset)", "0", "native/test_programs.py"),
        (
            "native/step.py",
            'integer("since kept") + number + 1',
            '0 * integer("since kept") + number + 1',
            "native/test_runs.py",
        ),
        (
            "native/step.py",
            "now * MOST_SUBSTEPS + index",
            "now * MOST_SUBSTEPS + 0 * index",
            "kernels/test_malt.py",
        ),
    ],
    "checks": [
        (
            "native/function.py",
            "_largest(each).clamp_max(1)",
            "_largest(each)",
            "test_runs.py::huge",
        ),
        (
            "convergence/halves.py",
            "(1 + between / within)",
            "(1 + between / (within + between))",
            "convergence",
        ),
        (
            "convergence/faults.py",
            "energies.highest > median + reach",
            "energies.highest > median + 1e3 * reach",
            "convergence",
        ),
        ("convergence/monitor.py", "virial = -work /", "virial = -1.3 * work /", "convergence"),
        (
            "convergence/step_faults.py",
            "_MASS_THAT_MATTERS = 1e-3",
            "_MASS_THAT_MATTERS = 0.3",
            "truncation",
        ),
    ],
    "warm-up": [
        (
            "adaptation/mixing.py",
            " or bool(fault_of_function(tuning.settings, tuning.pilot, draws))",
            "",
            "test_audit.py::ends_early",
        ),
        (
            "adaptation/windows.py",
            "round(first * _GROWTH**window)",
            "first",
            "adaptation/test_short_warmup.py",
        ),
        (
            "adaptation/windows.py",
            "window = start.window if number == start.stage else 0",
            "window = 0",
            "sampling/test_stopping.py::add_up",
        ),
        (
            "adaptation/mixing.py",
            "return is_sure and estimators.force_tail(others, tuning.pilot.geometry) < steep",
            "return is_sure",
            "test_short_warmup.py::funnel",
        ),
        (
            "adaptation/audit.py",
            "climb > len(way) + NEGLIGIBLE",
            "climb > math.inf",
            "test_audit.py::climbed",
        ),
        (
            "adaptation/descent.py",
            "LogMass.of(later, pilot)",
            "LogMass.of(later)",
            "test_stranded.py::narrower",
        ),
        (
            "adaptation/stranded.py",
            "LogMass.of(draws, pilot)",
            "LogMass.of(draws)",
            "test_stranded.py::draw_no",
        ),
        (
            "adaptation/scout.py",
            "pilot.energy - energy > depth * temperature",
            "pilot.energy - energy > 1e9 * temperature",
            "test_short_warmup.py::plateau",
        ),
        (
            "adaptation/warmup.py",
            "for pick in (min, max) if positive",
            "for pick in (max,) if positive",
            "test_short_warmup.py::schedule",
        ),
    ],
    "low-rank": [
        ("metric.py", "*self._factors(0.5)", "*self._factors(0.45)", "test_low_rank.py::twin"),
        ("maps.py", "right = -torch.linalg.solve(", "right = torch.linalg.solve(", "test_maps.py"),
        (
            "metric_fit.py",
            "(logs.abs() > noise)",
            "(logs.abs() > 0)",
            "test_low_rank.py::noise or lattice",
        ),
        ("metric_fit.py", "(2 * logs[:rank]).exp()", "logs[:rank].exp()", "test_low_rank.py::wide"),
    ],
    "stopping": [
        (
            "effective_size.py",
            "(2, (draws - draws.mean((0, 1))).abs())",
            "(2, draws)",
            "test_stopping.py::antithetic",
        ),
        (
            "stopping.py",
            "        if size >= self.target.size:",
            "        if size >= 0.7 * self.target.size:",
            "test_stopping.py::soon_after",
        ),
        (
            "stopping.py",
            "if not (needed > 1 or doubts)",
            "if not (needed > 2 or doubts)",
            "test_stopping.py::its_target",
        ),
        (
            "sums.py",
            "self.edges = [min(edge, self.seen) for edge in self.edges]",
            "self.edges[-1] = self.seen",
            "test_stopping.py::estimate",
        ),
    ],
    "groups": [
        (
            "sampling/groups.py",
            "drift_fn.for_law_of(rows.start)",
            "drift_fn.for_law_of(0)",
            "test_groups.py::thousandfold",
        ),
        ("sampling/groups.py", ">> 1 if group else seed", "* 0 + seed", "test_groups.py::no_noise"),
        (
            "sampling/groups.py",
            "return values[rows.start].item()",
            "return values[0].item()",
            "test_groups.py::temperatures",
        ),
        ("pooled.py", "if index >= min(counts):", "if False:", "test_groups.py::share_their"),
    ],
    "derive": [
        (
            "results/estimate.py",
            "(values - values.mean(0)) / growth",
            "values - values.mean(0)",
            "results/test_estimate.py::textbook",
        ),
        (
            "results/estimate.py",
            "[each.sum(0) for each in shares",
            "[each.mean(0) for each in shares",
            "results/test_estimate.py::pooled",
        ),
        (
            "sums.py",
            "(within + between).sum(0)",
            "within.sum(0)",
            "results/test_estimate.py::sd_is",
        ),
    ],
    "training": [
        (
            "training/weight_step.py",
            '"]) * (1 - momentum)',
            '"]) * (1 - momentum**2)',
            "training/test_optimizer_methods.py",
        ),
        (
            "auto_step.py",
            "min(ratio**_RATE, _MOST_EXCESS * ratio)",
            "ratio**_RATE",
            "test_automatic_step.py::sudden",
        ),
        (
            "auto_step.py",
            "largest = self.given or (",
            "largest = (",
            "test_automatic_step.py::given_step_stays",
        ),
        (
            "auto_step.py",
            "target = settings.acceptance_aim",
            "target = 0.7 * settings.acceptance_aim",
            "test_automatic_step.py::acceptance",
        ),
        (
            "auto_step.py",
            "_LONGEST_MOVE * self.spread",
            "10 * _LONGEST_MOVE * self.spread",
            "test_automatic_step.py::flat",
        ),
    ],
    "predict": [
        (
            "predictive.py",
            "point | discrete, keeps_data=False",
            "point | discrete, keeps_data=True",
            "test_predict.py::later_sites",
        ),
        (
            "predictive.py",
            "{name: fitted[name] for name in self.shared}",
            "{}",
            "test_predict.py::discrete_parameter",
        ),
        (
            "pyro/discrete.py",
            'site["packed"]["masked_log_prob"] = site["packed"]["log_prob"]',
            "pass",
            "test_predict.py::heed",
        ),
    ],
    "minibatches": [
        (
            "minibatches.py",
            "correction = exact + drifts[name][chains:]",
            "correction = drifts[name][chains:]",
            "test_minibatches.py::unbiased",
        ),
        (
            "minibatches.py",
            "torch.randint(size, (chains",
            "torch.randint(size - 1, (chains",
            "test_minibatches.py::unbiased",
        ),
        (
            "minibatches.py",
            "[state.seed, state.step, rank]",
            "[state.seed, rank]",
            "test_minibatches.py::repeats",
        ),
    ],
    "cuda": [
        ("cuda/grid.py", "[first, first + threads]", "[0, threads]", "test_cuda.py::launches"),
        (
            "cuda/kernel.py",
            "icmp slt i64 %chain, %stop",
            "icmp sle i64 %chain, %stop",
            "test_cuda.py::launches",
        ),
        ("agreement.py", "_TOLERANCE = 0.02", "_TOLERANCE = 0.5", "test_cuda.py::wrong_noise"),
    ],
    "backstop": [
        (
            "backstop.py",
            "if not all(digest_of(each).equal(digest) for each, digest in self._digests):",
            "if False:",
            "test_backstop.py::large_tensor",
        ),
        (
            "backstop.py",
            "if not all(map(are_equal, self.recording.inputs, self.data)):",
            "if False:",
            "test_backstop.py::schedule_changes",
        ),
        ("backstop.py", "and agrees(x, results, True)", "", "test_backstop.py::end_of_a_run"),
        (
            "backstop.py",
            "return time.perf_counter() >= self._next",
            "return False",
            "test_backstop.py::rest_of_the_run",
        ),
    ],
    "checkpoints": [
        ("sampling/lock.py", "lock.acquire(blocking=False)", "pass", "test_long_runs.py::writer"),
        (
            "sampling/data.py",
            "return all(_found(saved, now))",
            "return any(_found(saved, now))",
            "test_long_runs.py::corrected",
        ),
        (
            "sampling/data.py",
            "_BLOCKS, _ROUNDINGS = 16, 64",
            "_BLOCKS, _ROUNDINGS = 16, 6400",
            "test_long_runs.py::rounding",
        ),
        (
            "sampling/data.py",
            "values @ (weights + weights.sign())",
            "values.sum()",
            "test_long_runs.py::rounding",
        ),
    ],
}


def only(folder, end):
    found = list(folder.rglob(end))
    assert len(found) == 1, f"{len(found)} paths in {folder.name}/ end in {end}"
    return found[0]


def located(root, file, true, tests):
    """The source file, and pytest's arguments."""
    path, (place, _, words) = only(root / "tem_torch", file), tests.partition("::")
    assert path.read_text("utf-8").count(true) == 1, f"{file} no longer holds {true!r} just once"
    return path, [only(root / "tests", place), "-k", words]


def first_failure(copy, file, true, fault, tests):
    path, arguments = located(copy, file, true, tests)
    source = path.read_text("utf-8")
    path.write_text(source.replace(true, fault), "utf-8")
    command = [sys.executable, "-B", "-m", "pytest", "-xq", "--tb=no", *arguments]
    variables = os.environ | {"PYTHONPATH": str(copy)}
    done = subprocess.run(command, cwd=copy, env=variables, capture_output=True, text=True)
    path.write_text(source, "utf-8")
    if done.returncode < 0:  # Native code that reads astray ends the process.
        return f"signal {-done.returncode}"
    failures = (line for line in done.stdout.splitlines() if line.startswith("FAILED"))
    return next(failures, None)


def main():
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--areas", nargs="+", choices=FAULTS, default=list(FAULTS))
    faults, missed = [each for area in flags.parse_args().areas for each in FAULTS[area]], 0
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "copy"
        shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__", "site"))
        for file, *rest in faults:
            failure = first_failure(copy, file, *rest)
            missed += failure is None
            outcome = failure.partition(" - ")[0] if failure else f"NOT FOUND: {rest[0]}"
            print(f"{file}: {outcome}", flush=True)
    sys.exit(f"{missed} of {len(faults)} faults were not found." if missed else 0)


if __name__ == "__main__":
    main()
