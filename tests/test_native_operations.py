"""Every operation and dtype that compiles equals PyTorch, on awkward values too."""

import itertools
import math
import random

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from tests.references import double, randn
from torch_fbsde._algebra.linalg import positive_part
from torch_fbsde._native import Loop, call_exactly, prepare, tensors
from torch_fbsde._native import operations as known
from torch_fbsde._native.operations import BOOL, DOUBLE, DTYPES, LONG, SINGLE
from torch_fbsde._native.prepare import Recent
from torch_fbsde._native.record import record

aten = torch.ops.aten

EDGES = [0.0, 1e-310, 1e-40, 0.1, 0.2, 0.5, 0.6, 1.0, 1.5, 2.0, 2.5, 3.0, 16_777_217.0, 1e39, 1e308]
FLOATS = torch.cat([torch.tensor([*EDGES, math.inf, math.nan], dtype=DOUBLE), 3 * randn(8).abs()])
FLOATS = torch.cat([FLOATS, -FLOATS])
WHOLE = [0, 1, 2, 3, 7, 2**24 + 1, 2**31, 2**53 + 1, 2**63 - 1]
INTEGERS = torch.tensor([*WHOLE, *(-k for k in WHOLE), -(2**63)]).repeat(3)[: len(FLOATS)]
NUMBERS = [0, -3, 2, True, 0.1, -0.0, math.inf, math.nan]
PAIRS = torch.cartesian_prod(*[torch.arange(len(FLOATS))] * 2)
# Where two zeros tie, PyTorch's own choice depends on the processor.
TIES = {"maximum", "minimum", "clamp_min", "clamp_max", "relu", "clamp", "amax", "amin"}
ROUNDED = set(known.UNARY) - {"abs", "ceil", "floor", "neg", "reciprocal", "relu", "round", "sign"}
ROUNDED -= {"hardswish"}
ROUNDED |= {"atan2", "pow"}


@pytest.fixture(params=["unrolled", "loops"])
def either_form(request, monkeypatch):
    """Small tensors are treated as they are by default, and then as large ones are."""
    if request.param == "loops":
        monkeypatch.setattr(prepare, "_codes", Recent(256))
        monkeypatch.setattr(tensors, "MOST_OPERATIONS", 1)
        monkeypatch.setattr(tensors, "MOST_TERMS", 1)


def typed(floats, integers, dtype):
    return integers if dtype == LONG else integers > 0 if dtype == BOOL else floats.to(dtype)


def widened(tensor):
    return tensor.to(DOUBLE if tensor.is_floating_point() else LONG)


def both_ways(function, *inputs):
    """The compiled and the eager results of a user's function, on inputs (L, ...)."""
    loop = Loop(lambda *given: tuple(map(widened, call_exactly(function, *given))))
    assert loop.bind((), (), [tensor[None] for tensor in inputs], 1) is not None
    ours = loop.map([], [tensor[None] for tensor in inputs])
    return [tensor[0] for tensor in ours], [widened(tensor) for tensor in function(*inputs)]


def assert_equal(ours, theirs, label, rounded=False, signs=True):
    rtol, atol = (1e-13, 1e-300) if rounded and theirs.is_floating_point() else (0, 0)
    torch.testing.assert_close(
        ours, theirs, rtol=rtol, atol=atol, equal_nan=True, msg=lambda text: f"{label}: {text}"
    )
    if signs and not rounded:
        assert (ours.signbit() == theirs.signbit())[theirs == 0].all(), label


def check_forms(name, forms, operation, choices, compares=False):
    """Try each choice of dtypes and Python numbers for which PyTorch computes in a listed dtype."""

    def operands(choice, *inputs):
        return [
            typed(inputs[k], inputs[2 + k], kind) if isinstance(kind, torch.dtype) else kind
            for k, kind in enumerate(choice)
        ]

    pairs = PAIRS
    if name == "remainder":  # If the quotient overflows, PyTorch's vector and scalar code differ.
        pairs = PAIRS[~torch.isin(FLOATS[PAIRS].abs(), double([1e-310, 1e308])).any(-1)]
    inputs = [table[pairs[:, k]] for table in (FLOATS, INTEGERS) for k in (0, 1)]
    listed, met = [], set()
    for choice in choices:
        given = operands(choice, *inputs)
        try:
            dtype = operation(*given).dtype
        except (RuntimeError, TypeError):
            continue
        dtype = torch.result_type(*given) if compares else dtype
        if dtype in forms:
            listed.append(choice)
            met.add(dtype)
    assert met == forms.keys()
    results = both_ways(lambda *x: [operation(*operands(c, *x)) for c in listed], *inputs)
    for choice, ours, theirs in zip(listed, *results, strict=True):
        assert_equal(ours, theirs, (name, choice), name in ROUNDED, name not in TIES)


@pytest.mark.parametrize("name", known.UNARY)
def test_unary(name):
    check_forms(name, known.UNARY[name], getattr(aten, name), [(dtype,) for dtype in DTYPES])


@pytest.mark.parametrize("name", known.BINARY | known.COMPARISONS)
def test_binary(name):
    numbers = [] if name == "pow" else NUMBERS
    choices = list(itertools.product(DTYPES, [*DTYPES, *numbers]))
    choices += [(2.5, DOUBLE), (DOUBLE, 1.7), (DOUBLE, 4), (DOUBLE, 0)] * (name == "pow")
    forms = (known.BINARY | known.COMPARISONS)[name]
    if name == "hardswish_backward":  # Autograd gives it tensors of one dtype.
        choices = [(dtype, dtype) for dtype in forms]
    operation = getattr(torch, name, None) or getattr(aten, name)
    check_forms(name, forms, operation, choices, name in known.COMPARISONS)


@pytest.mark.parametrize("exponent", known.POWERS)
def test_powers(exponent):
    choices = [(dtype, exponent) for dtype in DTYPES[:2]]
    check_forms("pow", known.POWERS[exponent], torch.pow, choices)


ACTIVATIONS = {
    "elu": [nn.ELU(), nn.ELU(0.3), nn.SELU()],
    "gelu": [nn.GELU()],
    "gelu_tanh": [nn.GELU("tanh")],
    "hardtanh": [nn.Hardtanh(), nn.ReLU6()],
    "leaky_relu": [nn.LeakyReLU(), nn.LeakyReLU(0.2)],
    "mish": [nn.Mish()],
    "softplus": [nn.Softplus(), nn.Softplus(3.0, 5.0)],
}


@pytest.mark.parametrize("name", known.ACTIVATIONS)
def test_activations(name):
    x = FLOATS[FLOATS.abs() != math.inf]  # There PyTorch's vector and scalar code differ.
    ours, theirs = both_ways(lambda x: [each(x) for each in ACTIVATIONS[name]], x)
    torch.testing.assert_close(ours, theirs, rtol=1e-13, atol=1e-15, equal_nan=True)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_a_chain_of_operations_on_large_tensors(dtype):
    """Its loops merge, and read numbers of every level through views and copies."""

    def chain(x):
        y = of_type(x, dtype)
        z = torch.where(y.mT > y[:, :1, :1], y * y.flip(1), y.maximum(y[:, 3:4]))
        return [z, (z[:, ::2] * of_type(LARGE[0, :9], dtype)).double().sum(1), z.roll(2, 1).amax(2)]

    for k, (ours, theirs) in enumerate(zip(*both_ways(chain, awkward(9, 9, 9)), strict=True)):
        assert_equal(ours, theirs, k, signs=False)


def test_choice_and_clamp():
    choices = list(itertools.product(DTYPES, [*DTYPES, 0, 0.1]))
    check_forms("where", known.CHOICE, lambda a, b: torch.where(a > 0.3, a, b), choices)
    choices = list(itertools.product(DTYPES[:3], repeat=2))
    check_forms("clamp", known.BINARY["clamp_min"], lambda a, b: a.clamp(-b, b), choices)


@pytest.mark.parametrize("target", DTYPES, ids=str)
def test_casts(target):
    sources = [(source,) for source, to in known.CASTS if to == target]
    check_forms("cast", {target: ""}, lambda a: a.to(target), sources)


def awkward(*shape, seed=0):
    """Mostly ordinary numbers, in which no sum overflows, among zeros, infinities and NaN."""
    generator = torch.Generator().manual_seed(seed)
    special = torch.tensor([0.0, -0.0, 1.0, -1.0, math.inf, -math.inf, math.nan], dtype=DOUBLE)
    picks = torch.randint(28, shape, generator=generator)
    return torch.where(picks < 7, special[picks % 7], (8 * randn(*shape, seed=seed)).round() / 4)


def of_type(x, dtype):
    return (
        x > 0
        if dtype == BOOL
        else torch.where(x.abs() < 99, x, 5).long()
        if dtype == LONG
        else x.to(dtype)
    )


@pytest.mark.parametrize("name", known.REDUCTIONS)
def test_reductions(name, either_form):
    operation = torch.linalg.vector_norm if "norm" in name else getattr(torch, name)
    x, listed = awkward(500, 2, 3), []
    for dtype, dim, keep in itertools.product(DTYPES, (-1, 1, (1, 2)), (False, True)):
        try:
            result = operation(of_type(x, dtype), dim=dim, keepdim=keep)
        except (RuntimeError, TypeError):
            continue
        listed += [(dtype, dim, keep, result.dtype)] * (result.dtype in known.REDUCTIONS[name])
    assert {choice[-1] for choice in listed} == known.REDUCTIONS[name].keys()
    results = both_ways(
        lambda x: [operation(of_type(x, d), dim=k, keepdim=keep) for d, k, keep, _ in listed], x
    )
    for choice, ours, theirs in zip(listed, *results, strict=True):
        assert_equal(ours, theirs, choice, "norm" in name, name not in TIES)


MATRIX, LARGE = awkward(3, 3, seed=1).nan_to_num(0, 0, 0), randn(3, 350).round()
SPREAD = torch.tensor([2, 0, 2], dtype=torch.int32)


def products(x):
    eye = torch.eye(3, dtype=DOUBLE)
    return [
        x[:, 0] @ MATRIX + x[:, 1] @ eye,
        x[:, 0] @ MATRIX[0] + MATRIX[1] @ MATRIX[2],
        torch.nn.functional.linear(x[:, 0], MATRIX, MATRIX[0]),
        x @ x.mT,
        (x[:, 0] @ LARGE)[:, ::50],
        x * torch.zeros_like(x),
    ]


def movements(x):
    square = x[:, :, :2]
    return [
        *x.unbind(1),
        *x.split(2, -1),
        *x.split([1, 2], -1),
        torch.cat([x.flip(-1), x.roll(1, -1), x[..., :1] > 0], -1)[..., 1::2],
        torch.stack([x[:, 0], x[:, 1, [2, 0, -1]]], 1).permute(0, 2, 1).reshape(-1, 6),
        x.index_select(-1, SPREAD).detach()[...].mT.contiguous().repeat(1, 1, 2),
        square.diagonal(dim1=1, dim2=2).unsqueeze(1).expand(-1, 2, -1),
        x[:, :1].squeeze(1).t().t() + x.new_tensor([1, 2, 3]).to(x.dtype),
    ]


def fills(x):
    size, kind = (len(x), 2), {"dtype": x.dtype}
    blank = [torch.empty(size, **kind), torch.empty_like(x), x.new_empty(size)]
    return [
        *(torch.zeros(size, **kind), torch.zeros_like(x), x.new_zeros(size)),
        *(torch.ones(size, **kind), torch.ones_like(x), x.new_ones(size)),
        *(torch.full(size, 2.7, **kind), torch.full_like(x, 3), x.new_full(size, 0.1)),
        *(blank[0].zero_(), blank[1].fill_(5), blank[2].fill_(2.5)),
        torch.where(x > 0, x, True),
    ]


def paddings(x):
    padded = [torch.nn.functional.pad(x, (1, 2), value=value) for value in (None, 5, 0.1)]
    padded.append(torch.ops.aten.select_backward(x, (len(x), 2, 3, 2), 3, 1))
    padded.append(torch.ops.aten.slice_backward(x, (len(x), 2, 6), 2, 1, 4, 1))
    return [*padded, x.tril(), x.triu(1), x[:, 0].diag_embed()]


def test_products(either_form):
    for ours, theirs in zip(*both_ways(products, awkward(300, 2, 3)), strict=True):
        assert_equal(ours, theirs, "product", signs=False)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_moving_data(dtype, either_form):
    groups = [movements, fills] + [paddings] * dtype.is_floating_point
    results = both_ways(
        lambda x: [part for group in groups for part in group(of_type(x, dtype))], awkward(50, 2, 3)
    )
    for k, (ours, theirs) in enumerate(zip(*results, strict=True)):
        assert_equal(ours, theirs, k)


def test_those_cover_the_tables():
    groups = (products, movements, fills, paddings)
    tape = record(lambda x: [part for group in groups for part in group(x)], [randn(2, 2, 3)], True)
    met = {op.overloadpacket.__name__.removesuffix("_") for op, *_ in tape.calls}
    assert met >= {*known.PRODUCTS, *known.VIEWS, *known.COPIES, *known.PADDED, *known.FILLS}


VIEWS = [
    lambda a: a,
    lambda a: a.mT,
    lambda a: a.mT.contiguous(),
    lambda a: a.mT.flatten(1).unflatten(1, (3, 3)),
    lambda a: a.flatten(1).unflatten(1, (3, 3)),
    lambda a: a.clone(),
    lambda a: 2 * a.mT,
    lambda a: a.float().double(),
    lambda a: (a + 1).unsqueeze_(1).squeeze_(1),
    lambda a: a.sum(1).unsqueeze_(1) + a.new_tensor([1.0, 2.0, 3.0]).mul_(2)[:, None],
]
WRITES = [
    lambda a, b: a[:, 0].copy_(b[:, 1].clone()),
    lambda a, b: a[:, :, 1].add_(b[:, 2] * 1),
    lambda a, b: a.mul_(-b),
    lambda a, b: a.diagonal(dim1=1, dim2=2).fill_(0.5),
    lambda a, b: a.flatten(1)[:, 2:5].zero_(),
    lambda a, b: a[:, 1:, :2].neg_(),
    lambda a, b: a.__setitem__((..., 2), b[..., 0] > 0),
]


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_random_programs_of_views_and_writes(either_form, seed):
    def program(x):
        choose, pool = random.Random(seed).choice, [x.clone()]
        for _ in range(8):
            pool.append(choose(VIEWS)(choose(pool)))
            choose(WRITES)(choose(pool), choose(pool))
        return pool

    for ours, theirs in zip(*both_ways(program, awkward(40, 3, 3, seed=seed)), strict=True):
        assert_equal(ours, theirs, seed, rounded=True)


@pytest.mark.parametrize("dtype", [DOUBLE, SINGLE, LONG], ids=str)
def test_tables_of_any_length(dtype, either_form):
    for length in (9, 40, 5):
        table, rows = (10 * randn(length, 2)).to(dtype), torch.arange(length)

        def look_up(k, table=table):
            return [table.index_select(0, k), table.take(k), table.take(-1 - k)]

        def with_its_end(k, table=table):
            return [table.take(k) + table[-1, 0]]

        for function in (look_up, with_its_end):
            torch.testing.assert_close(*both_ways(function, rows))
        for stray in (-1, length):
            with pytest.raises(IndexError):
                look_up(torch.tensor([stray]))
            with pytest.raises(IndexError):
                Loop(lambda k: tuple(map(widened, call_exactly(look_up, k)))).map(
                    [], [torch.tensor([[0, stray, 0]])]
                )


@pytest.mark.parametrize("shift", [-9, 0, 9])
def test_positive_part(shift):
    roots = randn(60, 4, 4)
    matrices = roots + roots.mT + shift * torch.eye(4)
    torch.testing.assert_close(*both_ways(lambda m: [positive_part(m)], matrices))
