"""A weight in compressed sparse rows that a model can still use as it would a dense one."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._core import private
from .._core.settings import ignoring
from ._operations import Operation, tensors_in

NOT_TRACEABLE = (
    "torch.export, ONNX and TorchScript cannot take a layer that to_sparse has compressed; export it before that"
)
_COPIES = {"detach", "clone", "to", "type", "type_as", "cpu", "cuda", "float", "double", "half", "bfloat16"}
_SPARSE_ON_PURPOSE = "data", "reduce_ex", "to_sparse"
_STORAGE = {"untyped_storage", "storage", "data_ptr"}


class SparseWeight(nn.Parameter):
    """A CSR tensor. An operation that has no sparse kernel, or would pass sparsity on, gets a dense copy of it."""

    @classmethod
    def of(cls, weight: Tensor, convert: Callable[[Tensor], Tensor] = Tensor.detach) -> "SparseWeight":
        """Return a dense or compressed matrix with indices of four bytes, and its values as `convert` gives them."""
        with ignoring("Sparse "):  # PyTorch calls the layout beta.
            # A tensor's indices and values can be read only in the mode that it was made in.
            with torch.inference_mode(weight.is_inference()):
                rows = weight.detach().contiguous().to_sparse_csr() if weight.layout == torch.strided else weight.data
                starts, columns, values = rows.crow_indices(), rows.col_indices(), rows.values()
            values = convert(values)
            parts = starts.to(values.device, torch.int32), columns.to(values.device, torch.int32), values
            rows = torch.sparse_csr_tensor(*parts, weight.shape, device=values.device, check_invariants=False)
        return cls(rows, requires_grad=False)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self.clone()  # PyTorch cannot deep-copy a compressed tensor.

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        operation = Operation(func, args, kwargs or {})
        if operation.name in _STORAGE:
            raise NotImplementedError(
                "a weight that to_sparse has compressed has no dense storage, which save_pretrained and safetensors "
                "need; save the model before to_sparse and call that after loading, or use torch.save"
            )
        with private.plain_tensor_operations():
            if not (args and isinstance(args[0], cls)):
                return _with_dense_copies(operation)
            if operation.name in _COPIES:
                result = operation.run()
                return cls(result, False) if type(result) is Tensor and result.layout != torch.strided else result
            if operation.is_write or operation.name.startswith(_SPARSE_ON_PURPOSE):
                return operation.run()
            try:
                result = operation.run()
            except RuntimeError:
                return _with_dense_copies(operation)
            is_dense = all(tensor.layout == torch.strided for tensor in tensors_in(result))
            return result if is_dense else _with_dense_copies(operation)


def _with_dense_copies(operation: Operation) -> Any:
    args, kwargs = private.pytree().tree_map_only(SparseWeight, Tensor.to_dense, (operation.args, operation.kwargs))
    return operation.function(*args, **kwargs)
