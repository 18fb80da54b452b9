"""Plants faults one at a time in a copy of the source, and sees that the tests find each."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
# The file, its true text, the fault, and the tests to try.
FAULTS = [
    (
        "scheme/schedule.py",
        "(2 * temperature * size).sqrt()",
        "(2.1 * temperature * size).sqrt()",
        "kernels",
    ),
    ("kernels/leimkuhler_matthews.py", "aux.noise + noise)", "noise + noise)", "kernels"),
    ("kernels/baoab.py", "expm1(-2 * friction * h)", "expm1(-friction * h)", "kernels"),
    ("kernels/mala.py", "mean_move(proposed.drift))", "mean_move(aux.drift))", "kernels"),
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
    (
        "tempering/scheme.py",
        "(colder - hotter).nan_to_num",
        "(colder - hotter).mul(0.8).nan_to_num",
        "tempering",
    ),
    ("tempering/reference.py", "self.scale * self.within", "self.scale", "tempering"),
    (
        "training/weight_step.py",
        '"]) * (1 - momentum)',
        '"]) * (1 - momentum**2)',
        "training/test_optimizer_methods.py",
    ),
    (
        "compiler/native/emit.py",
        "math.prod(shape[2:]) * self.schedule.tile",
        "math.prod(shape[3:]) * self.schedule.tile",
        "tempering",
    ),
    ("compiler/native/normals.py", "(elements.chains + address[4])", "elements.chains", "runtime"),
    ("compiler/native/memory.py", "(view.offset - layout.offset)", "0", "compiler/native"),
    (
        "backends/native/step.py",
        'integer("since kept") + number + 1',
        '0 * integer("since kept") + number + 1',
        "backends/native/test_runs.py",
    ),
    (
        "backends/native/step.py",
        "now * MOST_SUBSTEPS + index",
        "now * MOST_SUBSTEPS + 0 * index",
        "kernels/test_malt.py",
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
    ("tempering/results.py", "travelled >= _FEWEST_TRIPS_PER_STATE", "travelled >= 0", "tempering"),
]


def first_failure(copy, file, true, fault, tests):
    path = copy / "tem_torch" / file
    source = path.read_text("utf-8")
    assert source.count(true) == 1, f"{file} no longer holds {true!r} just once"
    path.write_text(source.replace(true, fault), "utf-8")
    command = [sys.executable, "-B", "-m", "pytest", "-xq", "--tb=no", f"tests/{tests}"]
    variables = os.environ | {"PYTHONPATH": str(copy)}
    done = subprocess.run(command, cwd=copy, env=variables, capture_output=True, text=True)
    path.write_text(source, "utf-8")
    failures = (line for line in done.stdout.splitlines() if line.startswith("FAILED"))
    return next(failures, None)


def main():
    missed = 0
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "copy"
        shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__", "site"))
        for file, *rest in FAULTS:
            failure = first_failure(copy, file, *rest)
            missed += failure is None
            print(f"{file}: {(failure or 'NOT FOUND').partition(' - ')[0]}", flush=True)
    sys.exit(f"{missed} of {len(FAULTS)} faults were not found." if missed else 0)


if __name__ == "__main__":
    main()
