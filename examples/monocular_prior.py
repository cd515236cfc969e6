"""From a monocular network's depth guess to a faster scan.

    python examples/monocular_prior.py nyu_depth.npy nyu_pred.npy

The first file is the scene for the simulated rig, in metres. The second is the network's output,
in any scale and offset, as depth or inverse depth: a sparse first pass fits it to the lidar.
"""

import sys
import tempfile
from pathlib import Path

import lidarctl


def main(scene: str, guess: str) -> None:
    common = {"scene": scene, "size": (112, 112), "gating": "thompson", "stop_below": 0.005}
    with tempfile.TemporaryDirectory() as folder:
        plain = lidarctl.scan(out=Path(folder, "plain.h5"), **common)
        guided = lidarctl.scan(
            out=Path(folder, "guided.h5"),
            prior=guess,
            settings={"prior.unit": "relative"},
            **common,
        )
    for name, run in (("uniform prior", plain), ("network's guess", guided)):
        wrong = run.summary()["errors"]["wrong_share"]
        print(f"{name}: {run.exposure_s.mean() * 1e6:.1f} us a pixel, {wrong:.2%} wrong")
    print(f"saving: {1 - guided.exposure_s.mean() / plain.exposure_s.mean():.0%}")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
