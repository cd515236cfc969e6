"""lidarctl bench"""

import tempfile
from pathlib import Path
from typing import Annotated

from typer import Option

from ui.cli import options


def bench(
    quick: Annotated[bool, Option("--quick", help="Small scans: under two minutes.")] = False,
    only: Annotated[
        list[str] | None,
        Option(
            metavar="PART",
            help="scenes, random, priors, emulated, motions, frames, errors, paper, clock, speed, "
            "gui or plots; repeatable.",
        ),
    ] = None,
    room: Annotated[
        Path | None,
        Option(metavar="DEPTH.npy", help="A depth map in metres on which to compare the priors."),
    ] = None,
    prediction: Annotated[
        Path | None, Option(metavar="DEPTH.npy", help="A monocular network's guess of --room.")
    ] = None,
    lit_room: Annotated[
        Path | None,
        Option(metavar="SCENE.npz", help="The room with its own signal and ambient light."),
    ] = None,
    seed: Annotated[int, Option(metavar="N", min=0)] = 0,
    out: Annotated[
        Path | None, Option(metavar="FOLDER", help="For the report; by default a new one.")
    ] = None,
    overwrite: options.Overwrite = False,
    as_json: options.AsJson = False,
) -> None:
    """Measure accuracy and speed on the simulated rigs, and plot the paper's studies."""
    from lidarctl.model.errors import InputError
    from lidarctl.storage.files import require_file, unused_path
    from ui.bench.suite import run_suite
    from ui.bench.trial import Benchmark

    for path in filter(None, (room, prediction, lit_room)):
        require_file(path)
        if out and out.resolve() in path.resolve().parents:
            raise InputError(f"{path} lies in {out}, where the report goes. Choose another --out.")
    if prediction and not room:
        raise InputError("--prediction is a guess of --room. Give that too.")
    if out and out.exists() and (out.is_file() or (any(out.iterdir()) and not overwrite)):
        raise InputError(f"{out} is not an empty folder. Choose another, or pass --overwrite.")
    out = out or unused_path(Path("bench"))
    with tempfile.TemporaryDirectory() as scratch:
        files = {"room": room, "prediction": prediction, "lit_room": lit_room}
        benchmark = Benchmark(Path(scratch), quick, seed, **files)
        report = run_suite(benchmark, only or [], out, options.say)
    options.say(f"The report is in {out}.")
    if as_json:
        options.print_json(report)
