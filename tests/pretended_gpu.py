"""A stand-in for a GPU, which follows CUDA's rules on where tensors may meet, and counts traffic.

All numbers stay on the CPU. So it shows nothing of CUDA's speed, rounding or missing kernels.
"""

import collections
import contextlib
import traceback
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

GPU, CPU = torch.device("cuda", 0), torch.device("cpu")
READS = {"item", "tolist", "__float__", "__int__", "__bool__", "__index__", "__format__", "equal"}
# These need a size or an error code from the device.
WAITS = {"nonzero", "unique", "allclose", "masked_select", "quantile", "linalg_lstsq"}
WAITS |= {f"linalg_{name}" for name in ("eigh", "eigvalsh", "svd", "svdvals", "solve", "cholesky")}
MIXERS = {"copy_", "expand_as", "view_as", "reshape_as", "_has_compatible_shallow_copy_type"}


def is_there(value):
    if isinstance(value, Tensor):
        return getattr(value.untyped_storage(), "is_pretended", False)
    return isinstance(value, torch.device | str) and str(value).startswith("cuda")


class Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self._device = GPU if is_there(device) else CPU

    @property
    def device(self):
        return self._device


class Traffic(TorchFunctionMode):
    """`waits` and `uploads` count by the package's line that caused each."""

    def __init__(self):
        super().__init__()
        self.waits, self.uploads = collections.Counter(), collections.Counter()

    def _note(self, counter):
        frames = (frame for frame, _ in traceback.walk_stack(None))
        frame = next((f for f in frames if "torch_fbsde" in f.f_code.co_filename), None)
        counter[
            frame and f"{frame.f_code.co_filename.split('torch_fbsde')[-1]}:{frame.f_lineno}"
        ] += 1

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name == "__get__" and func.__self__.__name__ in ("device", "is_cpu", "is_cuda"):
            device = GPU if is_there(args[0]) else func(*args) if args[0].is_meta else CPU
            return {"is_cpu": device == CPU, "is_cuda": device == GPU}.get(
                func.__self__.__name__, device
            )
        if name == "_parse_to" and args and is_there(args[0]):  # as in `module.to(tensor)`
            return GPU, *func(*args, **kwargs)[1:]
        if name in ("device", "_parse_to", "untyped_storage", "__set__"):
            return func(*args, **kwargs)
        if name == "__deepcopy__":
            (result := func(*args)).untyped_storage().is_pretended = is_there(args[0])
            return result
        leaves = tree_leaves((args, kwargs))
        tensors = [each for each in leaves if isinstance(each, Tensor)]
        wanted = self._destination(name, args, kwargs, any(map(is_there, tensors)))
        if (generator := kwargs.get("generator")) and is_there(generator.device) != wanted:
            raise RuntimeError(f"{name} has a generator on {generator.device}")
        moves = name in ("to", "cpu", "type_as", "as_tensor", "tensor", "new_tensor")
        if not moves:
            self._check(name, args, tensors)
        args, kwargs = tree_map(
            lambda a: CPU if is_there(a) and not isinstance(a, Tensor) else a, (args, kwargs)
        )
        result = func(*args, **kwargs)
        source = args[name == "new_tensor"] if moves else None
        if moves and (isinstance(source, Tensor) and is_there(source)) != wanted:
            self._note(self.uploads if wanted else self.waits)
            result = result.clone()
        for each in tree_leaves(result) if wanted and name != "copy_" else ():
            if isinstance(each, Tensor):
                each.untyped_storage().is_pretended = True
        return result

    @staticmethod
    def _destination(name, args, kwargs, default):
        """Whether the result is on the device."""
        places = [kwargs.get("device"), *(args[1:2] if name in ("to", "type_as") else ())]
        places = [each for each in places if isinstance(each, Tensor | torch.device | str)]
        return is_there(places[0]) if places else default and name != "cpu"

    def _check(self, name, args, tensors):
        if not any(map(is_there, tensors)):
            return
        if name in ("numpy", "__array__"):
            raise TypeError("NumPy cannot read a tensor on the device")
        here = [each for each in tensors if not is_there(each) and each.dim()]
        if name in ("__getitem__", "__setitem__") and is_there(args[0]):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            for each in index:
                if isinstance(each, list) or (isinstance(each, Tensor) and not is_there(each)):
                    self._note(self.uploads)
                elif isinstance(each, Tensor) and (each.dtype == torch.bool or not each.dim()):
                    self._note(self.waits)
            here = [each for each in here if not any(each is part for part in index)]
        elif name == "copy_" and is_there(args[0]) != is_there(args[1]):
            self._note(self.uploads if is_there(args[0]) else self.waits)
        elif name in READS | WAITS:
            self._note(self.waits)
        if (here and name not in MIXERS) or (
            name.endswith("_")
            and name[0] != "_"
            and name != "copy_"
            and isinstance(args[0], Tensor)
            and not is_there(args[0])
        ):
            raise RuntimeError(f"{name} mixes tensors on the CPU and on the device")


@contextlib.contextmanager
def pretended_gpu(memory=2**34):
    """Within it, `device="cuda"` works. It yields the `Traffic`."""
    with (
        mock.patch("torch.Generator", Generator),
        mock.patch("torch_fbsde._core.mode.has_torch_function", return_value=False),
        mock.patch("torch.cuda.mem_get_info", return_value=(memory, memory)),
        mock.patch("torch.cuda.memory_reserved", return_value=0),
        Traffic() as traffic,
    ):
        yield traffic
