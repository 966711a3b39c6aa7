"""Two operations on eight neighbouring float32 values at once.

The compiler's own vectors are too long for a loop over a dozen channels. Arrays are contiguous and
indexed as if flat, with no check: callers keep every run of `LANES` values inside them.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types

# Callers leave out the first argument, which a type checker cannot know.
intrinsic: Any = extending.intrinsic

LANES = 8
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_FUSED = ("contract", "reassoc")


def _run(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _FLOATS.as_pointer())


def _repeat(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, value, ir.Constant(ir.IntType(32), 0))
    return builder.shuffle_vector(first, empty, ir.Constant(_INTEGERS, None))


def _usable(weights: Any, *arrays: Any) -> bool:
    floats = all(array.dtype == types.float32 for array in (weights, *arrays))
    return floats and all(array.layout == "C" for array in arrays)


@intrinsic
def gather(_: Any, out: Any, at: Any, image: Any, start: Any, offsets: Any, weights: Any) -> Any:
    """``out[at + i] = sum(weights[n] * image[start + offsets[n] + i])`` for each lane i."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        total = None
        for n in range(len(weights)):
            index = builder.add(values[3], builder.extract_value(values[4], n))
            run = builder.load(_run(context, builder, image, values[2], index), align=4)
            term = builder.fmul(
                run, _repeat(builder, builder.extract_value(values[5], n)), flags=_FUSED
            )
            total = term if total is None else builder.fadd(total, term, flags=_FUSED)
        builder.store(total, _run(context, builder, out, values[0], values[1]), align=4)

    if not _usable(weights, out, image):
        return None
    return types.void(out, types.int64, image, types.int64, offsets, weights), build


@intrinsic
def scatter(
    _: Any, source: Any, at: Any, image: Any, start: Any, offsets: Any, weights: Any, skip: Any
) -> Any:
    """``image[start + offsets[n] + i] += weights[n] * source[at + i]`` for lanes i >= skip."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        lanes = ir.Constant(_INTEGERS, list(range(LANES)))
        wanted = builder.icmp_signed(">=", lanes, _repeat(builder, values[6]))
        run = builder.load(_run(context, builder, source, values[0], values[1]), align=4)
        run = builder.select(wanted, run, ir.Constant(_FLOATS, None))
        for n in range(len(weights)):
            index = builder.add(values[3], builder.extract_value(values[4], n))
            target = _run(context, builder, image, values[2], index)
            term = builder.fmul(
                run, _repeat(builder, builder.extract_value(values[5], n)), flags=_FUSED
            )
            total = builder.fadd(builder.load(target, align=4), term, flags=_FUSED)
            builder.store(total, target, align=4)

    if not _usable(weights, source, image):
        return None
    signature = types.void(source, types.int64, image, types.int64, offsets, weights, types.int32)
    return signature, build
