"""``torchbcse experiment`` and ``torchbcse ablate``."""

import shutil
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from commands import SMALL, TRAIN, refused, run, run_in_process_of_its_own, start
from scipy import constants, stats

from torchbcse import AEMMP, ULA, metrics, simulate
from torchbcse._experiments.statistics import compare, summarise
from torchbcse._experiments.tables import read_table
from torchbcse.baselines import KnownChannel

pytestmark = pytest.mark.usefixtures("in_tmp_path")
EXPERIMENT = [
    "experiment",
    *SMALL,
    "sweep.snr_db=[10,30]",
    "only=[known_channel,aemmp,pilot_ls]",
    "+methods.aemmp.em_rounds=3",
    "+methods.aemmp.amp_layers=20",
    "trials=6",
    "batch_size=2",
]


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    run(*EXPERIMENT, f"out={folder}")
    return folder


def tables(folder):
    return [Path(folder, name).read_text() for name in ("blocks.csv", "summary.csv")]


def test_the_table_holds_what_a_direct_call_gives(plain):
    blocks = simulate(ULA(16), 2, blocks=[4, 5], block_length=24, snr_db=30)
    direct = metrics.aligned_nmse(AEMMP(ULA(16), 2, em_rounds=3, amp_layers=20)(blocks.y).x, blocks.x)
    rows = read_table(plain / "blocks.csv")
    assert len(rows) == 2 * 3 * 6
    stored = [row["nmse_x"] for row in rows if (row["method"], row["snr_db"]) == ("aemmp", 30)]
    assert stored[4:] == pytest.approx(direct.tolist(), abs=1e-4)
    assert (plain / "nmse.pdf").read_bytes().startswith(b"%PDF")


def test_a_killed_run_resumes_to_the_same_table(plain):
    process = start(*EXPERIMENT, "out=a", "trials=10000")
    while process.poll() is None and len(list(Path("a").glob("store/*/[0-9]*.npz"))) < 8:
        time.sleep(0.01)
    process.kill()
    process.communicate()
    kept = {path: path.stat().st_mtime_ns for path in Path("a").glob("store/*/[0-9]*.npz")}
    assert len(kept) >= 8
    run(*EXPERIMENT, "out=a")
    assert tables("a") == tables(plain)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


@pytest.mark.parametrize("cell", ["", "nan"])
def test_a_table_with_a_hole_is_not_drawn(cell, capsys):
    Path("blocks.csv").write_text(f"snr_db,method,replicate,block,nmse_x,format_version\n30,a,0,0,{cell},1\n")
    assert "nmse_x in row 2" in refused(capsys, *EXPERIMENT, "out=.", "redraw=true")


def test_trials_can_be_added_and_figures_redrawn(plain):
    run(*EXPERIMENT, "out=a", "trials=2")
    run(*EXPERIMENT, "out=a")
    assert tables("a") == tables(plain)
    Path("b").mkdir()
    shutil.copy("a/blocks.csv", "b")
    run(*EXPERIMENT, "out=b", "redraw=true")
    assert Path("b/nmse.png").read_bytes() == Path("a/nmse.png").read_bytes()
    assert not Path("b/store").exists()


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_two_workers_give_the_same_table(launcher, plain):
    run_in_process_of_its_own(
        *EXPERIMENT, "--multirun", f"hydra/launcher={launcher}", "out=a", "shards=2", "shard=0,1"
    )
    assert tables("a") == tables(plain)


def test_other_settings_are_never_mixed_in(plain, capsys):
    assert "seed" in refused(capsys, *EXPERIMENT, f"out={plain}", "seed=1")
    Path("summary.csv").write_text("mine")
    assert "summary.csv" in refused(capsys, *EXPERIMENT, "out=.")
    assert "seed" in refused(capsys, *EXPERIMENT, "out=a", "seed=-1")  # and that does not block the folder
    shutil.copytree(plain / "store", "store")
    run(*EXPERIMENT, "out=a", "store=store", "+methods.aemmp.seed=1")
    pairs = zip(read_table(Path("a/blocks.csv")), read_table(plain / "blocks.csv"), strict=True)
    assert {new["method"] for new, old in pairs if new != old} == {"aemmp"}


def test_a_users_method_brings_its_frame_and_pays_for_it():
    Path("my_method.py").write_text(
        "from torchbcse.baselines import PilotLS, orthogonal_pilots\n"
        "def wasteful(array, num_users, constellation, count):\n"
        "    pilots = orthogonal_pilots(num_users).repeat(1, count // num_users)\n"
        "    return PilotLS(array, num_users, constellation=constellation, pilots=pilots)\n"
    )
    np.save("h.npy", simulate(ULA(16), 2, blocks=3).h.numpy())
    mine = ["+methods.mine._target_=my_method.wasteful", "+methods.mine.count=10", "only=[mine,receiver]"]
    setting = ["sweep.snr_db=[40]", "sweep.block_length=[24,48]", "channel=file", "channel.path=h.npy"]
    run("experiment", "experiment=qam_goodput", *SMALL, *mine, *setting, "trials=3", "out=a")
    summary = read_table(Path("a/summary.csv"))
    goodput = {
        (row["method"], row["block_length"]): row["value"] for row in summary if row["measure"] == "goodput"
    }
    assert goodput == {
        (name, t): 2 * 4 * (t - head) for name, head in (("receiver", 2), ("mine", 10)) for t in (24, 48)
    }


def test_a_users_edited_code_or_file_is_measured_again():
    method = (
        "from pathlib import Path\n"
        "from types import SimpleNamespace\n"
        "from torchbcse.baselines import PilotLS\n"
        "class Scaled(PilotLS):\n"
        "    def __init__(self, array, num_users, gain):\n"
        "        super().__init__(array, num_users)\n"
        "        self.gain = {} * float(Path(gain).read_text())\n"
        "    def forward(self, y):\n"
        "        estimate = super().forward(y)\n"
        "        return SimpleNamespace(x=self.gain * estimate.x, h=estimate.h)\n"
    )
    mine = ["+methods.mine._target_=edited.Scaled", "+methods.mine.gain=gain.txt", "only=[mine,pilot_ls]"]
    for in_code, in_file in ((2, 1), (2, 3), (10, 3)):
        Path("edited.py").write_text(method.format(in_code))
        Path("gain.txt").write_text(str(in_file))
        sys.modules.pop("edited", None)  # as in a new process
        run("experiment", *SMALL, *mine, "sweep.snr_db=[60]", "trials=2", "out=a")
        errors = [row["nmse_x_reference"] for row in read_table(Path("a/blocks.csv"))[-2:]]
        assert errors == pytest.approx([20 * np.log10(in_code * in_file - 1)] * 2, abs=0.05)
    assert len(list(Path("a/store").iterdir())) == 3 + 1


def test_an_arrays_edited_file_of_positions_is_measured_again():
    array = ["array=file", "array.path=line.txt", "array.carrier=3e9"]
    settings = ["num_users=2", "only=[known_channel]", "sweep.snr_db=[20]", "trials=1", "out=a"]
    for antennas in (4, 64):
        np.savetxt("line.txt", np.arange(antennas) * 0.05)  # metres
        run("experiment", *array, *settings)
        line = ULA(antennas, 0.05 * 3e9 / constants.c)
        sent = simulate(line, 2, blocks=1, snr_db=20, frame=KnownChannel(line, 2).frame)
        bound = metrics.aligned_nmse(metrics.known_channel_estimate(sent.y, sent.h, sent.noise_var), sent.x)
        assert read_table(Path("a/blocks.csv"))[0]["nmse_x"] == pytest.approx(bound.item(), abs=0.001)


@pytest.mark.parametrize(
    ("overlay", "changes", "figure"),
    [
        ("phase_lens", ["sweep.num_antennas=[12,16]", "sweep.clusters=[1,2]"], "phase"),
        ("rate_ula", [], "rate"),
        ("known_grid", [], "nmse_reference"),
        ("qam_errors", ["sweep.snr_db=[-5,40]"], "errors"),
    ],
)
def test_each_kind_of_experiment_draws_its_figure(overlay, changes, figure):
    run(*EXPERIMENT, f"experiment={overlay}", *changes, "trials=2", "out=a")
    assert Path(f"a/{figure}.png").read_bytes().startswith(b"\x89PNG")


def test_ablation_pools_seeds_and_takes_a_users_checkpoint():
    run(*TRAIN, "--multirun", "seed=0,1", "out=arms", "trainer.max_steps=1")
    AEMMP(ULA(16), 2, em_rounds=2, amp_layers=5, schedule=0.2).save("mine.pt")
    only = "only=[paper_short_random,all_random,mine,start_only,flattened_searched]"
    run(
        "ablate",
        *SMALL,
        "trials=3",
        "sweep.snr_db=[20,30]",
        "checkpoints=[arms,mine.pt,arms/*/job0*/schedule.json]",
        only,
        "out=a",
    )
    assert {
        row["replicates"] for row in read_table(Path("a/summary.csv")) if row["method"] == "all_random"
    } == {2}
    differences = Path("a/differences.csv").read_text()
    assert "all_random,paper_short_random,all," in differences
    assert "\nmine," in differences
    assert len(list(Path("a").glob("*.png"))) == 3


def rows_of(name, values):
    return [
        {"snr_db": 0, "method": name, "replicate": replicate, "block": block, "nmse_x": value}
        for (replicate, block), value in np.ndenumerate(values)
    ]


def test_intervals_are_students_and_widen_with_the_seeds():
    ours, theirs = np.random.default_rng(0).normal(-30, 3, (2, 1, 40))
    (single,) = compare(rows_of("a", ours) + rows_of("b", theirs), "a", "b")
    assert (single["low"], single["high"]) == pytest.approx(
        stats.ttest_rel(ours[0], theirs[0]).confidence_interval()
    )
    (seeds,) = compare(rows_of("a", ours + np.array([[-2], [0], [2]])) + rows_of("b", theirs), "a", "b")
    assert seeds["difference_db"] == pytest.approx(single["difference_db"])
    assert seeds["high"] > single["high"] + 1
    (row,) = summarise(rows_of("a", ours))
    assert row["low"] < row["value"] == pytest.approx(np.median(ours))
    assert row["value"] < row["high"]


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("only=[aemp]", "aemp"),
        ("methods.aemmp._target_=nowhere.Method", "methods.aemmp"),
        ("+methods.aemmp.given=[x]", "given"),
        ("+methods.pilot_ls.given=[grid]", "methods.pilot_ls"),
        ("+methods.aemmp.num_users=3", "scenario"),
        ("device=mps", "device"),
        ("shard=1", "shard"),
        ("trials=0", "trials"),
        ("size=huge", "size"),
        ("sweep.snr_db=[]", "sweep.snr_db"),
        ("device=cuda:99", "GPU"),
        ("plot=errors", "constellation"),
        ("redraw=true", "blocks.csv"),
        ("experiment=quick", "experiment"),
    ],
)
def test_mistakes_are_named(override, words, capsys):
    assert words in refused(capsys, *EXPERIMENT, "out=a", override)
    assert not Path("a/blocks.csv").exists()
