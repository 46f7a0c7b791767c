"""Wrap a lowered tape in C loops over steps and lanes."""

from __future__ import annotations

from pathlib import Path

from torch_fbsde._native.lower import Lowering, ctype_of
from torch_fbsde._native.record import Tape, UnsupportedError

_TEMPLATE = """
static long block(const long *table, long first, long last, long start, long stop) {{
    const double *restrict numbers = (const double *)table[3];
    {fixed}
    const long lanes = table[0], direction = first <= last ? 1 : -1;
    long stray = 0;
    stop = stop < lanes ? stop : lanes;
    for (long step = first; step != last + direction; step += direction) {{
        {moving}
        {shared}
        {pragma}
        for (long lane = start; lane < stop; lane++) {{
            {varying}
        }}
    }}
    return stray;
}}

/* table: lanes, threads, lanes per block, numbers, then an address and a stride or size each.
   Returns whether an index was out of bounds. */
long run(const long *table, long first, long last) {{
    const long lanes = table[0], width = table[2];
    long stray = 0;
    if (table[1] == 1) {{
        for (long start = 0; start < lanes; start += width)
            stray |= block(table, first, last, start, start + width);
        return stray;
    }}
#pragma omp parallel for num_threads(table[1]) reduction(| : stray)
    for (long start = 0; start < lanes; start += width)
        stray |= block(table, first, last, start, start + width);
    return stray;
}}
"""
# Beyond these, compiling or vectorising takes many seconds.
_MAX_STATEMENTS, _MAX_STORES = 12_000, 700
_VECTORISED_STATEMENTS, _VECTORISED_STORES = 2500, 200


def generate(tape: Tape, varying: list[bool], carried: int, layout: str) -> tuple[str, list[bool]]:
    """C source for the tape, and whether each output is stored for every lane.

    In the "planar" layout the lanes of an output are adjacent in memory. In the "compact" layout
    an output that is the same in all lanes is stored once. The first `carried` results
    overwrite the first arguments.

    The table lists the arguments, then the captured tensors, then the other results.
    """
    lowering = Lowering(tape, varying)
    fixed: list[str] = []
    moving: list[str] = []
    stores, shared_stores, by_lane = [], [], []
    entries = iter(range(4, 10**6, 2))

    def pointer(name: str, slot: int, by_step: bool) -> int:
        entry, ctype = next(entries), ctype_of(tape.tensors[slot].dtype)
        offset = f" + step * table[{entry + 1}]" if by_step else ""
        line = f"{ctype} *restrict {name} = ({ctype} *)table[{entry}]{offset};"
        (moving if by_step else fixed).append(line)
        return entry

    for slot in range(len(varying)):
        pointer(f"t{slot}", slot, slot >= carried)
    for slot in tape.captured:
        entry = pointer(f"t{slot}", slot, False)
        fixed.append(f"const long size{slot} = table[{entry + 1}];")
    for position, nodes in enumerate(lowering.results):
        name = f"t{position}" if position < carried else f"out{position}"
        if position >= carried:
            pointer(name, tape.results[position], True)
        by_lane.append(
            layout != "compact" or any(lowering.graph.nodes[node].varies for node in nodes)
        )
        for k, node in enumerate(nodes):
            if by_lane[-1]:
                index = (
                    f"{k} * lanes + lane" if layout == "planar" else f"lane * {len(nodes)} + {k}"
                )
                stores.append(f"{name}[{index}] = v{node};")
            else:
                shared_stores.append(f"{name}[{k}] = v{node};")

    needed = [*lowering.checks, *(node for nodes in lowering.results for node in nodes)]
    shared, body = lowering.graph.statements(needed)
    if len(shared + body) > _MAX_STATEMENTS or len(stores + shared_stores) > _MAX_STORES:
        raise UnsupportedError(
            f"{len(shared + body):,} statements and {len(stores + shared_stores):,} results take "
            f"too long to compile; the limits are {_MAX_STATEMENTS:,} and {_MAX_STORES:,}"
        )
    for node in dict.fromkeys(lowering.checks):
        (body if lowering.graph.nodes[node].varies else shared).append(f"stray |= v{node};")
    stray = " reduction(| : stray)" if any(line.startswith("stray") for line in body) else ""
    small = len(body) < _VECTORISED_STATEMENTS and len(stores) < _VECTORISED_STORES
    vectorise = small and not any("(double[])" in line for line in body)
    source = Path(__file__).with_name("runtime.h").read_text() + _TEMPLATE.format(
        fixed="\n".join(fixed),
        moving="\n".join(moving),
        shared="\n".join([*shared, "if (start == 0) {", *shared_stores, "}"]),
        pragma=f"#pragma omp simd{stray}" if vectorise else "",
        varying="\n".join(body + stores),
    )
    return source, by_lane[carried:]
