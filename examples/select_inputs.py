"""Choose 4 of a network's 30 inputs while it trains, and name them: `python -m examples.select_inputs`.

The data are the Wisconsin breast cancer measurements of Wolberg, Street and Mangasarian, which scikit-learn ships.
"""

import torch
from sklearn.datasets import load_breast_cancer
from torch import nn

from torch_spge import AdaSPGE, SparsityScheduler, param_groups, pruning

KEEP, STEPS = 4, 1000


def main() -> None:
    torch.manual_seed(0)
    data = load_breast_cancer()
    inputs, labels = torch.tensor(data.data, dtype=torch.float32), torch.tensor(data.target)
    train, test = torch.randperm(len(inputs)).split(400)
    inputs = (inputs - inputs[train].mean(0)) / inputs[train].std(0)
    width = inputs.shape[1]
    model = nn.Sequential(nn.Linear(width, 32), nn.ReLU(), nn.Linear(32, 2))

    # Only the first layer reads the inputs, so only its columns are pruned.
    optimizer = AdaSPGE(param_groups(model, exclude=["2"]), lr=0.01, pattern="columns")
    scheduler = SparsityScheduler(optimizer, 1 - KEEP / width, STEPS)
    for rows in train[torch.randint(len(train), (STEPS, 64))]:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs[rows]), labels[rows]).backward()
        optimizer.step()
        scheduler.step()

    accuracy = (model(inputs[test]).argmax(1) == labels[test]).float().mean()
    print(f"Held-out accuracy {accuracy:.3f}, from {KEEP} of {width} inputs:")
    for place in pruning.report(model).inputs["0.weight"]:
        print(f"  {data.feature_names[place]}")


if __name__ == "__main__":
    main()
