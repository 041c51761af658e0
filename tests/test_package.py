"""The wheel, installed and run outside the checkout, and the manual's examples."""

import importlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from commands import SMALL, TRAIN

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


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


@pytest.mark.parametrize(
    "path", ["torchbcse", "torchbcse.metrics", "torchbcse.baselines", "torchbcse.sionna"]
)
def test_every_public_name_loads_and_is_in_the_manual(path):
    if path.endswith("sionna"):
        pytest.importorskip("sionna")
    manual, module = (ROOT / "docs" / "api.md").read_text(), importlib.import_module(path)
    for name in module.__all__:
        assert getattr(module, name) is not None
        assert re.search(rf"\b{name}\b", manual), name


@pytest.mark.usefixtures("in_tmp_path")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_the_manuals_examples_run(page):
    names = {"__name__": "example"}
    for example in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(example, page.name, "exec"), names)
    assert len(names) > 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
