"""Compare the present code with each release: it is never far worse, and breaks no program."""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from inspect import Parameter
from pathlib import Path

import numpy as np

from .recording import answers, record

RELEASES = {"0.1.0": "44cc23a", "0.2.0": "41e48d6"}
ROOT = Path(__file__).parents[2]
# A fit is far worse if it is this many times as far from the truth.
FAR_WORSE = 3
# These have an entry for each step or draw, so their length may change.
OF_ANY_LENGTH = ("history_", "path_")


def record_release(commit, first, count):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "skinv"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        # Python looks in the working directory first, so it finds the release's skinv.
        command = [sys.executable, "-m", "tests.trials.recording", "record", str(first), str(count)]
        subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(ROOT)}, check=True)
        found = pickle.loads(Path(folder, "record").read_bytes())
        assert Path(found["source"]).resolve().is_relative_to(Path(folder).resolve())
        return found


def signature_breaks(old, new):
    positional = [name for name, kind, _ in old if kind <= Parameter.POSITIONAL_OR_KEYWORD]
    now = [name for name, kind, _ in new if kind <= Parameter.POSITIONAL_OR_KEYWORD]
    if now[: len(positional)] != positional:
        yield f"took {positional} by position, and now takes {now}"
    variadic = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    before, after = ({n: d for n, kind, d in side if kind not in variadic} for side in (old, new))
    for name, default in before.items():
        if name not in after:
            yield f"lost {name}"
        elif default not in (None, after[name]):
            yield f"changed the default of {name} from {default} to {after[name]}"
    yield from (f"now needs {name}" for name in after.keys() - before if after[name] is None)


def interface_breaks(old, new):
    for name, parameters in old.items():
        if name not in new:
            yield f"{name} is gone"
        elif parameters is not None:
            yield from (f"{name} {what}" for what in signature_breaks(parameters, new[name] or []))


def attribute_breaks(old, new):
    for name, form in old.items():
        compared = 2 if name in OF_ANY_LENGTH else 3
        if name not in new or new[name][:compared] != form[:compared]:
            yield f"{name} was {form}, and is {new.get(name, 'gone')}"


def pickle_breaks(old):
    try:
        with warnings.catch_warnings(action="ignore"):
            fit = pickle.loads(old["pickle"])
            found = answers(fit, old["x"])
    except Exception as error:
        yield f"its pickle raises {error!r}"
        return
    for question, answer in old["answers"].items():
        size = np.abs(answer, where=np.isfinite(answer), out=np.zeros(np.shape(answer))).max()
        # A fit that warned may be nearly singular, which magnifies rounding.
        rtol = 1e-3 if old["warned"] else 1e-4
        if question not in found:
            yield f"its pickle no longer gives {question}"
        elif question == "stderr_" and getattr(fit, "positive", False):
            continue  # These are computed on demand, and 0.2.0 corrected them beside a bound.
        elif question == "predict_interval" and np.isinf(old["answers"]["stderr_"]).any():
            # In 0.1.0 the rounding of differences decided which of these ends were infinite.
            ends = np.isfinite(answer)
            if not np.allclose(found[question][ends], answer[ends], rtol, 1e-8 * size):
                yield f"its pickle gives another {question}"
        elif not np.allclose(found[question], answer, rtol, 1e-8 * size, equal_nan=True):
            yield f"its pickle gives another {question}"


def fit_breaks(old, new):
    if "raised" in old:
        return
    yield from pickle_breaks(old)
    if "raised" in new:
        yield f"now raises {new['raised']}"
        return
    yield from attribute_breaks(old["attributes"], new["attributes"])
    before, after = (np.isnan(side["answers"]["params_"]) for side in (old, new))
    # A set that could not be fitted stays NaN, so that `nanmean` of a batch stays safe.
    if before.shape == after.shape and (before & ~after).any():
        yield f"had {before.sum()} NaN in params_, and now has {after.sum()}"
    if old["error"] is not None and not old["warned"]:
        ratio = new["error"] / old["error"]
        if not ratio <= FAR_WORSE:
            yield f"is {ratio:.3g} times as far from the truth"


def breaks(old, new):
    yield from interface_breaks(old["interface"], new["interface"])
    for name, seen in old["fits"].items():
        now = new["fits"].get(name, {"raised": "an AttributeError"})
        yield from (f"{name}: {what}" for what in fit_breaks(seen, now))
    for name, classes in old["mistakes"].items():
        if not classes <= new["mistakes"][name]:
            yield f"{name}: is no longer caught as {sorted(classes - new['mistakes'][name])}"


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.trials.releases", description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="how many trials to compare")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the first trial")
    arguments = parser.parse_args()

    present, total = record(range(arguments.seed, arguments.seed + arguments.count)), 0
    for version, commit in RELEASES.items():
        release = record_release(commit, arguments.seed, arguments.count)
        found = list(breaks(release, present))
        compared = sum("raised" not in seen for seen in release["fits"].values())
        print(
            f"{version}: {compared} fits compared, {len(found)} breaks.",
            *found,
            sep="\n  ",
            flush=True,
        )
        total += len(found)
    return total > 0


if __name__ == "__main__":
    sys.exit(main())
