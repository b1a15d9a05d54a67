"""Record a release for `test_released.py` and `test_stored.py`. What is recorded once is never recorded again.

Unpack the release anywhere, and run this from the repository's root, with the release's commit as NAME:

    PYTHONPATH=/path/to/release:tests python tests/stored/record.py NAME

That writes `release-NAME/`: the public surface, a pickle of every public class, and the SEs of seeded programs.
With `--runs` it also writes half-done evaluations and trainings, and a labels file.
"""

import argparse
import importlib
import inspect
import json
import pkgutil
import shutil
import tempfile
import warnings
import zipfile
from io import BytesIO
from pathlib import Path
from unittest import mock

import torch
from stored import programs, surface

import cfbeam
from cfbeam.evaluate import evaluate
from cfbeam.train import train

TINY = {"aps": 3, "ues": 3, "antennas": 2, "pilots": 2, "realizations": 16, "accelerator": "cpu"}


def write_json(path, tables):
    """One entry per line."""
    parts = []
    for title, table in tables.items():
        lines = ",\n".join(f"  {json.dumps(str(name))}: {json.dumps(entry)}" for name, entry in table.items())
        parts.append(f" {json.dumps(title)}: {{\n{lines}\n }}")
    path.write_text("{\n" + ",\n".join(parts) + "\n}\n")


def rounded(result):
    return [float(f"{number:.11g}") for number in programs.numbers(result)]


def public_modules():
    names = ["cfbeam", *(found.name for found in pkgutil.iter_modules(cfbeam.__path__, "cfbeam."))]
    modules = [importlib.import_module(name) for name in names]
    return [module for module in modules if hasattr(module, "__all__")]


def instances():
    """Every object of `programs.pickled_objects` that this release has, with its use."""
    public = {name for module in public_modules() for name in module.__all__}
    for name, (make, use) in programs.pickled_objects().items():
        if name.split()[0] in public:
            yield name, make(), use


def record_surface(folder):
    examples = {type(instance): instance for _, instance, _ in instances()}
    objects = {}
    for module in public_modules():
        for name in module.__all__:
            found = getattr(module, name)
            if inspect.ismodule(found):
                continue
            entry = objects.setdefault(f"{found.__module__}:{name}", {"offered_by": []})
            entry["offered_by"].append(module.__name__)
            if not inspect.isclass(found):
                entry["parameters"] = surface.parameters(found)
                continue
            entry["parameters"] = surface.constructor(found)
            entry["bases"] = [base.__name__ for base in found.__mro__[1:] if base.__name__ in cfbeam.__all__]
            entry["members"] = surface.members(found)
            if found in examples:
                state = [*getattr(examples[found], "__dict__", ()), *getattr(examples[found], "_modules", ())]
                entry["attributes"] = sorted(name for name in state if not name.startswith("_"))
    commands = [module.__name__ for module in public_modules() if "main" in module.__all__]
    write_json(folder / "surface.json", {"objects": objects, "flags": {name: surface.flags(name) for name in commands}})


def record_pickles(folder):
    expected = {}
    with zipfile.ZipFile(folder / "pickles.zip", "w", zipfile.ZIP_DEFLATED) as archive:

        def add(name, instance):
            file = BytesIO()
            torch.save(instance, file)
            archive.writestr(f"{name}.pt", file.getvalue())

        for name, instance, use in instances():
            add(name, instance)
            expected[name] = rounded(use(instance))

        with tempfile.TemporaryDirectory() as scratch:
            results = evaluate(
                out=Path(scratch, "run"), schemes="mr", link="uplink", channel="rayleigh", setups=2, **TINY
            )
            trained = train(model=programs.learned("LearnedPower"), out=Path(scratch, "training"), steps=1, **TINY)
        add("Results", results)
        expected["Results"] = rounded(programs.as_results(results))
        add("Trained", trained)
        expected["Trained"] = rounded([trained.curve, programs.as_setting("uplink_power", trained.model)])
    return expected


def stop_evaluation_halfway(run):
    keep_only(run, "config.yaml", "run.json", "study.json", "setups")
    for part in run.glob("setups/part-*-1-1.npz"):
        part.unlink()


def record_half_evaluation(folder):
    run = folder / "evaluate-half"
    choices = {
        "schemes": ["l-mmse", "c-mmse", "learned", "rzf", "cfbeam.combiners.team:FixedAlphaMMSE(alpha=0.5)"],
        "channel": ["rician-random", "rayleigh"],
        "uplink_power": ["full", "learned"],
    }
    evaluate(out=run, setups=2, batch=1, **choices, **TINY)
    shutil.move(run / "results.csv", folder / "evaluate-whole.csv")
    stop_evaluation_halfway(run)


def train_and_keep_half(half, **options):
    """Train to the end, and keep the folder as it was at the middle checkpoint."""
    from cfbeam.training import trainer

    validate = trainer.Learner._validate

    def validate_and_copy(learner):
        validate(learner)
        if learner.step == 2:
            shutil.copytree(learner.folder, half)

    with tempfile.TemporaryDirectory() as scratch, mock.patch.object(trainer.Learner, "_validate", validate_and_copy):
        trained = train(out=Path(scratch, "run"), steps=4, validate_every=2, validation_setups=2, **options, **TINY)
    keep_only(half, "config.yaml", "run.json", "last.pt")
    return trained


def record_half_training(folder):
    trained = train_and_keep_half(folder / "train-half", model="learned-downlink", batch=2)
    write_json(folder / "train-whole.json", {"curve": trained.curve, "baselines": trained.baselines})


def record_runs_with_learned_wmmse(folder):
    run = folder / "evaluate-half-wmmse"
    evaluate(out=run, schemes=["rzf", "learned-wmmse"], channel="rayleigh", setups=2, batch=1, **TINY)
    stop_evaluation_halfway(run)
    model = "learned-olp(width=2, solves=1)"
    train_and_keep_half(folder / "train-half-wmmse", model=model, baselines="learned-wmmse")


def record_labels(folder):
    from cfbeam.labels import write_labels

    for name in ("labels.npz", "labels.mat"):
        write_labels(folder / name, aps=4, ues=3, pilots=2, setups=2, accelerator="cpu")


def keep_only(folder, *names):
    for path in folder.iterdir():
        if path.name in names:
            continue
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("name")
    parser.add_argument("--runs", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    folder = Path("tests", "stored", f"release-{arguments.name}")
    folder.mkdir()
    record_surface(folder)
    expected = {"pickles": record_pickles(folder), "seeded": {}}
    if cfbeam.__version__ != "0.1.0":
        expected["seeded"] = {name: rounded(program()) for name, program in programs.seeded_programs().items()}
    write_json(folder / "numbers.json", expected)
    if arguments.runs:
        record_half_evaluation(folder)
        record_half_training(folder)
        record_runs_with_learned_wmmse(folder)
        record_labels(folder)


if __name__ == "__main__":
    main()
