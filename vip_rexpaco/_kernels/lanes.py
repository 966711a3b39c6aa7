"""Operations on several neighbouring float32 values at once.

The compiler's own vectors are too long for a loop over a dozen channels. No index is checked:
callers keep every run of values inside its array.
"""

from typing import Any

from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils

# Callers leave out the first argument, which a type checker cannot know.
intrinsic: Any = extending.intrinsic

LANES = 8
WIDE = 16 if binding.get_host_cpu_features().get("avx512f") else 8  # the most in one register
TILE_ROWS = 6  # with two runs each, their sums and factors fill the registers of any processor
_FUSED = ("contract", "reassoc")


def _run(builder: Any, data: Any, index: Any, lanes: int) -> Any:
    vector = ir.VectorType(ir.FloatType(), lanes)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _repeat(builder: Any, value: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, value, ir.Constant(ir.IntType(32), 0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), lanes), None)
    return builder.shuffle_vector(first, empty, zeros)


def _multiply_add(builder: Any, run: Any, factor: Any, total: Any) -> Any:
    term = builder.fmul(run, _repeat(builder, factor, run.type.count), flags=_FUSED)
    return builder.fadd(total, term, flags=_FUSED)


def _usable(weights: Any, *arrays: Any) -> bool:
    floats = all(array.dtype == types.float32 for array in (weights, *arrays))
    return floats and all(array.layout == "C" for array in arrays)


def _gatherer(lanes: int) -> Any:
    @intrinsic
    def gather(
        _: Any, out: Any, at: Any, image: Any, start: Any, offsets: Any, weights: Any
    ) -> Any:
        """``out[at + i] = sum(weights[n] * image[start + offsets[n] + i])``, as if flat."""

        def build(context: Any, builder: Any, _: Any, values: Any) -> None:
            source = context.make_array(image)(context, builder, values[2]).data
            target = context.make_array(out)(context, builder, values[0]).data
            total = ir.Constant(ir.VectorType(ir.FloatType(), lanes), None)
            for n in range(len(weights)):
                index = builder.add(values[3], builder.extract_value(values[4], n))
                run = builder.load(_run(builder, source, index, lanes), align=4)
                total = _multiply_add(builder, run, builder.extract_value(values[5], n), total)
            builder.store(total, _run(builder, target, values[1], lanes), align=4)

        if not _usable(weights, out, image):
            return None
        return types.void(out, types.int64, image, types.int64, offsets, weights), build

    return gather


def _scatterer(lanes: int) -> Any:
    @intrinsic
    def scatter(
        _: Any, samples: Any, at: Any, image: Any, start: Any, offsets: Any, weights: Any, skip: Any
    ) -> Any:
        """``image[start + offsets[n] + i] += weights[n] * samples[at + i]`` for i >= skip."""

        def build(context: Any, builder: Any, _: Any, values: Any) -> None:
            source = context.make_array(samples)(context, builder, values[0]).data
            target = context.make_array(image)(context, builder, values[2]).data
            places = ir.Constant(ir.VectorType(ir.IntType(32), lanes), list(range(lanes)))
            wanted = builder.icmp_signed(">=", places, _repeat(builder, values[6], lanes))
            run = builder.load(_run(builder, source, values[1], lanes), align=4)
            run = builder.select(wanted, run, ir.Constant(run.type, None))
            for n in range(len(weights)):
                index = builder.add(values[3], builder.extract_value(values[4], n))
                place = _run(builder, target, index, lanes)
                weight = builder.extract_value(values[5], n)
                total = _multiply_add(builder, run, weight, builder.load(place, align=4))
                builder.store(total, place, align=4)

        if not _usable(weights, samples, image):
            return None
        index = types.int64
        return types.void(samples, index, image, index, offsets, weights, types.int32), build

    return scatter


gather, scatter = _gatherer(LANES), _scatterer(LANES)
gather_wide, scatter_wide = _gatherer(WIDE), _scatterer(WIDE)


@intrinsic
def multiply_tile(_: Any, left: Any, right: Any, out: Any, top: Any, columns: Any) -> Any:
    """``out = left @ right``, on `TILE_ROWS` rows from ``top`` and `WIDE` from each of ``columns``.

    Rows beyond the last repeat it. The rows of ``right`` and of ``out`` are contiguous.
    """

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kinds = signature.args[:3]
        arrays = [context.make_array(k)(context, builder, v) for k, v in zip(kinds, values)]

        def place(which: int, row: Any, column: Any) -> Any:
            return cgutils.get_item_pointer(
                context, builder, kinds[which], arrays[which], [row, column]
            )

        vector = ir.VectorType(ir.FloatType(), WIDE)
        height, depth = cgutils.unpack_tuple(builder, arrays[0].shape)
        last, starts = builder.sub(height, height.type(1)), cgutils.unpack_tuple(builder, values[4])
        rows = [builder.add(values[3], height.type(n)) for n in range(TILE_ROWS)]
        rows = [builder.select(builder.icmp_signed("<", row, last), row, last) for row in rows]
        sums = [[cgutils.alloca_once_value(builder, vector(None)) for _ in starts] for _ in rows]
        with cgutils.for_range(builder, depth) as loop:
            pointers = [
                builder.bitcast(place(1, loop.index, s), vector.as_pointer()) for s in starts
            ]
            runs = [builder.load(pointer, align=4) for pointer in pointers]
            for row, own in zip(rows, sums):
                factor = builder.load(place(0, row, loop.index))
                for run, total in zip(runs, own):
                    builder.store(_multiply_add(builder, run, factor, builder.load(total)), total)
        for row, own in zip(rows, sums):
            for start, total in zip(starts, own):
                pointer = builder.bitcast(place(2, row, start), vector.as_pointer())
                builder.store(builder.load(total), pointer, align=4)

    if not all(own.dtype == types.float32 and own.ndim == 2 for own in (left, right, out)):
        return None
    return types.void(left, right, out, types.int64, columns), build
