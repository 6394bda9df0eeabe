"""Squares of 2 × 2 values in SIMD lanes: for each, the pair at its place and the pair one line further."""

from typing import Any

from llvmlite import ir
from numba import types

from n2i.physics.backends.numba.lanes import Lanes, intrinsic


def _pairs(context: Any, builder: Any, kinds: Any, args: Any) -> list[Any]:
    """Their addresses."""
    data = context.make_array(kinds[0])(context, builder, args[0]).data
    pair = context.get_value_type(Lanes(kinds[0].dtype, 2)).as_pointer()
    lines = data, builder.gep(data, [args[2]], inbounds=True)
    places = (builder.extract_value(args[1], square) for square in range(len(kinds[1])))
    return [builder.bitcast(builder.gep(line, [at], inbounds=True), pair) for at in places for line in lines]


def _lanes(first: int, count: int) -> Any:
    return ir.VectorType(ir.IntType(32), count)(list(range(first, first + count)))


def _loaded(builder: Any, pairs: list[Any]) -> Any:
    parts = [builder.load(pair, align=4) for pair in pairs]
    while len(parts) > 1:
        both = _lanes(0, 2 * parts[0].type.count)
        parts = [builder.shuffle_vector(a, b, both) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


@intrinsic
def load_squares(_: Any, array: Any, places: Any, line: Any) -> Any:
    """Of a contiguous array. `places` is a tuple of element numbers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _loaded(builder, _pairs(context, builder, signature.args, args))

    return Lanes(array.dtype, 4 * len(places))(array, places, types.int64), emit


@intrinsic
def add_squares(_: Any, array: Any, places: Any, line: Any, value: Any) -> Any:
    """The squares must not overlap."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pairs = _pairs(context, builder, signature.args, args)
        sums = builder.fadd(_loaded(builder, pairs), args[3], flags=["contract"])
        for number, pair in enumerate(pairs):
            builder.store(builder.shuffle_vector(sums, sums, _lanes(2 * number, 2)), pair, align=4)

    return types.void(array, places, types.int64, value), emit
