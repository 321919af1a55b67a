"""Write stored/ with the first release, commit da456df. Never run it with later code.

    mkdir release && git archive da456df cutbayes | tar -x -C release
    PYTHONPATH=release:. python -P -m tests.release.generate [TOPIC ...]

All the data are synthetic.
"""

import json
import shutil
import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import cutbayes as cb
from tests.release import checkpoints, commands, interface, sampled, unsampled
from tests.release.snapshots import STORED, plain


def _interface():
    return {
        "names": cb.__all__,
        "signatures": {name: interface.parameters(name) for name in interface.callables()},
        "flags": {name: interface.flags(name) for name in ("fit", "estimate", "demo")},
    }


def _unsampled():
    return {name: plain(call()) for name, call in unsampled.CALLS.items()}


def _models():
    names = [name for name in sampled.MODELS | sampled.MORE_MODELS if name != "imputed"]
    return {name: sampled.model_variables(name) for name in names}


def _fits():
    (STORED / "fits").mkdir(exist_ok=True)
    for name in sampled.FITS:
        sampled.fitted(name).save(STORED / "fits" / f"{name}.nc")
    return {name: sampled.contents_of(sampled.fitted(name)) for name in sampled.FITS}


def _paths():
    return {name: sampled.path_layout(name) for name in sampled.PATHS}


def _commands():
    outcomes = {}
    for name in commands.COMMANDS:
        with TemporaryDirectory() as folder:
            outcomes[name] = commands.outcome_of(name, Path(folder))
    return outcomes


def _half_finished(name):
    folder = STORED / "checkpoints" / name
    shutil.rmtree(folder, ignore_errors=True)
    result = checkpoints.run(name, folder, random_seed=7)
    assert not result["failed"].any()
    for path in sorted(folder.glob("task-*.npz"))[1::2]:
        path.unlink()
    return plain(result)


def _function():
    return {"result": _half_finished("function")}


def _checkpoints():
    return {name: _half_finished(name) for name in checkpoints.RUNS if name != "function"}


TOPICS = {
    "interface": _interface,
    "unsampled": _unsampled,
    "models": _models,
    "function": _function,
    "fits": _fits,
    "paths": _paths,
    "checkpoints": _checkpoints,
    "commands": _commands,
}

if __name__ == "__main__":
    if Path(cb.__file__).parents[1] == STORED.parents[2]:
        sys.exit("This is the checkout's cutbayes. Put the release first on PYTHONPATH.")
    warnings.simplefilter("ignore", cb.CutBayesWarning)
    STORED.mkdir(exist_ok=True)
    for topic in sys.argv[1:] or TOPICS:
        lines = [f"{json.dumps(key)}: {json.dumps(part)}" for key, part in TOPICS[topic]().items()]
        (STORED / f"{topic}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
