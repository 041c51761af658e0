"""Each baseline's error and processor time on the main scenario, for docs/results/paper.md."""

import argparse
import time

import torch

from torchbcse import ULA, metrics, simulate
from torchbcse.baselines import BiGAMP, L3Norm, OffGridSBL, PilotLS, ProBiGAMP, SubCS

USERS, SEED = 8, 100  # no tuning used that seed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=100)
    options = parser.parse_args()
    torch.set_num_threads(1)
    array = ULA(128)
    methods = (BiGAMP, ProBiGAMP, SubCS, L3Norm, OffGridSBL, PilotLS)
    models = {method.__name__: method(array, USERS) for method in methods}
    models["ProBiGAMP, taper"] = ProBiGAMP(array, USERS, taper=True)
    print("| Method | SNR | Median | Failed | Seconds a block |\n|---|---|---|---|---|")
    for name, model in models.items():
        for snr_db in (20, 40):
            sent = simulate(array, USERS, blocks=options.blocks, snr_db=snr_db, frame=model.frame, seed=SEED)
            model(sent.y[:1])  # the first call may compile the kernel
            began = time.process_time()
            x = model(sent.y).x
            seconds = (time.process_time() - began) / options.blocks
            summary = metrics.summarize(metrics.aligned_nmse(x, sent.x))
            print(
                f"| {name} | {snr_db} | {summary['median']:.1f} | {summary['failed']:.0%} | {seconds:.3f} |"
            )


if __name__ == "__main__":
    main()
