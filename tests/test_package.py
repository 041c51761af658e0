"""The wheel, installed and run outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from commands import SMALL, TRAIN

ROOT = Path(__file__).parents[1]


def test_the_wheel_runs_every_command_outside_the_checkout(tmp_path):
    source, site, work = tmp_path / "source", tmp_path / "site", tmp_path / "work"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "runs")
    )
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, source],
        check=True,
        capture_output=True,
    )
    (wheel,) = tmp_path.glob("*.whl")
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", site, wheel], check=True
    )
    assert {path.name for path in site.iterdir() if path.suffix != ".dist-info"} == {"torchbcse", "bin"}
    assert (site / "torchbcse" / "py.typed").exists()
    for folder, installed in (("torchbcse", ""), ("train", "train"), ("conf", "conf")):
        for path in (path for path in (source / folder).rglob("*") if path.is_file()):
            assert (site / "torchbcse" / installed / path.relative_to(source / folder)).exists(), path

    commands = [
        ["demo"],
        [
            "estimate",
            "y.npy",
            "--array",
            "ula:16",
            "--users",
            "2",
            "--method",
            "learned",
            "--out",
            "result.npz",
        ],
        [
            "estimate",
            "y.npy",
            "--array",
            "ula:16",
            "--users",
            "2",
            "--method",
            "exact",
            "--kernel",
            "fused",
            "--out",
            "exact.npz",
        ],
        [*TRAIN, "out=run"],
        ["ablate", *SMALL, "trials=2", "checkpoints=[run]", "only=[all_random,learned]"],
        ["experiment", *SMALL, "trials=2", "sweep.snr_db=[20]", "only=[receiver]"],
    ]
    program = f"""
import sys, numpy, torchbcse
from torchbcse._cli.main import main
numpy.save("y.npy", torchbcse.simulate(torchbcse.ULA(16), 2).y[0].numpy())
assert not any(main(command) for command in {commands})
ours = [module for name, module in sys.modules.items() if name.startswith("torchbcse")]
assert all(module.__file__.startswith({str(site)!r}) for module in ours)
"""
    work.mkdir()
    done = subprocess.run(
        [sys.executable, "-c", program],
        cwd=work,
        env=os.environ | {"PYTHONPATH": str(site), "TORCHBCSE_CACHE": str(tmp_path / "cache")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    for made in (
        "demo.png",
        "result.npz",
        "run/last.ckpt",
        "runs/ablation/schedules.pdf",
        "runs/ula/nmse.png",
    ):
        assert (work / made).exists()
