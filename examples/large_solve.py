"""A solve in which each rank makes and keeps its own rows.

torchrun --standalone --nproc-per-node 2 -m examples.large_solve [--device cuda]
"""

import argparse
import os

import torch
import torch.distributed as dist

from examples.benchmarks.tools.harness import timed
from examples.benchmarks.tools.ranks import BACKENDS, obstacle
from torch_spge import TensorBoardLogger, solve


def make_rows(rows: int, columns: int, seed: int, device: torch.device) -> tuple[torch.Tensor, ...]:
    """Return A, b with a tenth of outliers, and the true x, which is the same for every seed."""
    truth = torch.zeros(columns, device=device)
    truth[:: max(columns // 20, 1)] = 1
    options = {"generator": torch.Generator(device).manual_seed(seed), "device": device}
    A, noise = torch.randn(rows, columns, **options), torch.randn(rows, **options)
    return A, A @ truth + noise * torch.where(torch.rand(rows, **options) < 0.1, 50, 0.5), truth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000, help="on each rank")
    parser.add_argument("--columns", type=int, default=1000)
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
    options = parser.parse_args()
    if "LOCAL_RANK" not in os.environ:
        parser.error("start this with: torchrun --standalone --nproc-per-node 2 -m examples.large_solve")
    if reason := obstacle(int(os.environ.get("LOCAL_WORLD_SIZE", 1)), options.device):
        parser.error(reason)

    device = torch.device(options.device)
    if options.device == "cuda":
        torch.cuda.set_device(device := torch.device("cuda", int(os.environ["LOCAL_RANK"])))
    dist.init_process_group(BACKENDS[options.device])
    A, b, truth = make_rows(options.rows, options.columns, dist.get_rank(), device)
    with TensorBoardLogger("runs/large_solve") as logger:
        settings = {"n_nonzero": int(truth.sum()), "intercept": True, "logger": logger}
        seconds, fit = timed(solve, A, b, "l1", process_group=dist.group.WORLD, **settings)
    if dist.get_rank() == 0:
        print(f"{dist.get_world_size()} ranks of {options.rows:,} x {options.columns:,} in {seconds:.1f} s")
        print(f"True support: {(fit.x != 0).equal(truth != 0)}. Largest error: {(fit.x - truth).abs().max():.1e}")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
