"""Train a classifier of digits to 90% zeros, then export it: `python -m examples.sparse_training`."""

import copy
import os

import torch
from sklearn.datasets import load_digits
from torch import nn

from torch_spge import AdaSPGE, SparsityScheduler, TensorBoardLogger, param_groups, pruning

STEPS = 1000


def main() -> None:
    torch.manual_seed(0)
    digits = load_digits()
    images, labels = torch.tensor(digits.data / 16, dtype=torch.float32), torch.tensor(digits.target)
    train, test = torch.randperm(len(images)).split(1400)
    model = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 64), nn.ReLU(), nn.Linear(64, 10))

    optimizer = AdaSPGE(param_groups(model), lr=0.02, weight_decay=0.1)
    scheduler = SparsityScheduler(optimizer, 0.9, STEPS)
    cosine = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    with TensorBoardLogger("runs/sparse_training") as logger:
        for rows in train[torch.randint(len(train), (STEPS, 64))]:
            optimizer.zero_grad()
            loss = nn.functional.cross_entropy(model(images[rows]), labels[rows])
            loss.backward()
            optimizer.step()
            scheduler.step()
            cosine.step()
            logger.log(optimizer, scheduler, loss)

    print(pruning.report(model), end="\n\n")
    shrunk = pruning.shrink(copy.deepcopy(model))
    for name, net in {
        "trained": model,
        "shrunk": shrunk,
        "shrunk, sparse": pruning.to_sparse(copy.deepcopy(shrunk)),
    }.items():
        accuracy = (net(images[test]).argmax(1) == labels[test]).float().mean()
        torch.save(net.state_dict(), path := "runs/sparse_training/model.pt")
        print(f"{name:15} accuracy {accuracy:.3f}, saved in {os.path.getsize(path) / 1e3:.0f} kB")


if __name__ == "__main__":
    main()
