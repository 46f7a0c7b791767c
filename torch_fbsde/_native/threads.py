"""What shares a range of work among PyTorch's threads."""

from __future__ import annotations

from torch_fbsde._native.host import exported
from torch_fbsde._native.ir import INT, POINTER, Array, Module, Routine
from torch_fbsde._native.jit import address_of


def over_openmp(module: Module, name: str) -> None:
    """What `torch_parallel_for` does, by the OpenMP library that PyTorch is linked to."""
    code = member = module.function("member", POINTER)
    begin, end, work, context = (Array(code.arguments[0], INT).read(k) for k in range(4))
    own, count = (
        code.call(f"omp_get_{what}", ("i32", 0)).convert("sext", INT)
        for what in ("thread_num", "num_threads")
    )
    low, high = (begin + (end - begin) * k / count for k in (own, own + 1))
    code.run(work.convert("inttoptr", POINTER), low, high, context)
    code.finish()

    code = module.function(name, *[INT] * 5)
    begin, end, _, work, context = code.arguments
    job, default = code.on_stack([begin, end, work, context]), code.constant(0, "i32")
    code.run("GOMP_parallel", code.address(member), job.pointer, default, default)
    code.finish()


def parallel_for() -> int:
    """The address of `torch_parallel_for`, which came with torch 2.10, or of its stand-in, or 0."""
    if own := exported("torch_parallel_for"):
        return own
    return address_of(Routine(over_openmp, ())) if exported("GOMP_parallel") else 0
