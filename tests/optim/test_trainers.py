"""AdaSPGE in the loops that people use."""

import lightning
import pytest
import torch
import transformers
from torch import nn
from torch.optim.lr_scheduler import ChainedScheduler, CosineAnnealingLR

from tests.optim.rig import network
from torch_spge import AdaSPGE, SparsityScheduler, param_groups, pruning


def optimizers(model, steps):
    optimizer = AdaSPGE(param_groups(model), lr=0.01)
    return optimizer, ChainedScheduler([CosineAnnealingLR(optimizer, steps), SparsityScheduler(optimizer, 0.75, steps)])


def test_autocast_scaling_accumulation_and_clipping(device):
    model, scaler = network().to(device), torch.amp.GradScaler(device.type, init_scale=2.0**24)
    optimizer, scheduler = optimizers(model, 20)
    for _ in range(20):
        for batch in torch.randn(2, 4, 8, device=device):
            with torch.autocast(device.type, torch.float16):
                loss = model(batch).square().mean()
            scaler.scale(loss).backward()
        scaler.unscale_(optimizer)
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        scaler.step(optimizer)
        scaler.update()
        scheduler.step()
        optimizer.zero_grad()
    assert scaler.get_scale() < 2.0**24  # Some steps were skipped.
    assert pruning.report(model).sparsity == 0.75


@pytest.mark.filterwarnings("ignore")
def test_lightning():
    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = network()

        def training_step(self, batch, index):
            return self.model(batch).square().mean() if index != 2 else None

        def configure_optimizers(self):
            optimizer, scheduler = optimizers(self, self.trainer.estimated_stepping_batches)
            return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    trainer = lightning.Trainer(max_epochs=2, accelerator="cpu", barebones=True)
    trainer.fit(module := Module(), torch.utils.data.DataLoader(torch.randn(24, 8), 4))
    assert pruning.report(module).sparsity == 0.75


@pytest.mark.filterwarnings("ignore")
def test_hugging_faces_trainer_saves_and_resumes(tmp_path):
    def train(checkpoint):
        torch.manual_seed(0)
        config = transformers.GPT2Config(vocab_size=16, n_positions=8, n_embd=8, n_layer=1, n_head=2)
        model = transformers.GPT2LMHeadModel(config)
        data = [{"input_ids": row, "labels": row} for row in torch.randint(16, (48, 8))]
        settings = transformers.TrainingArguments(
            tmp_path, max_steps=10, save_steps=4, per_device_train_batch_size=4, use_cpu=True, report_to=[]
        )
        transformers.Trainer(model, settings, train_dataset=data, optimizers=optimizers(model, 10)).train(checkpoint)
        return model

    whole, resumed = train(None), train(str(tmp_path / "checkpoint-4"))
    assert pruning.report(resumed).sparsity == 0.75
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
