"""Squares of 2 × 2 values, which lie side by side in memory, as four vectors: one for each corner.

Plain loads fill the vectors. On most processors a gather takes several times as long.
"""

from typing import Any

from llvmlite import ir
from numba import types

from n2i.physics.backends.numba.lanes import Lanes, intrinsic

CORNERS = 4


def _addresses(context: Any, builder: Any, kinds: Any, args: Any, count: int) -> list[Any]:
    """Of the squares whose first elements are listed in vector number `args[2]` of the places."""
    values, places = (context.make_array(kinds[k])(context, builder, args[k]).data for k in (0, 1))
    square = context.get_value_type(Lanes(kinds[0].dtype, CORNERS)).as_pointer()
    places = builder.gep(places, [builder.mul(args[2], args[2].type(count))], inbounds=True)
    firsts = (builder.load(builder.gep(places, [args[2].type(k)], inbounds=True)) for k in range(count))
    return [builder.bitcast(builder.gep(values, [first], inbounds=True), square) for first in firsts]


def _shuffled(builder: Any, a: Any, b: Any, order: Any) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(order))(list(order)))


def _joined(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        both = range(2 * parts[0].type.count)
        parts = [_shuffled(builder, a, b, both) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


def _transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    """Each 4 × 4 block of four vectors, by two rounds of interleaving."""
    count = vectors[0].type.count
    low = [lane - lane % 4 + lane % 4 // 2 + lane % 2 * count for lane in range(count)]
    for _ in range(2):
        pairs = zip(vectors[:2], vectors[2:], strict=True)
        vectors = [_shuffled(builder, a, b, [at + half for at in low]) for a, b in pairs for half in (0, 2)]
    return vectors


@intrinsic
def load_squares(_: Any, array: Any, places: Any, index: Any, width: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        squares = [
            builder.load(at, align=4) for at in _addresses(context, builder, signature.args, args, len(width))
        ]
        corners = _transposed(builder, [_joined(builder, squares[k::CORNERS]) for k in range(CORNERS)])
        return context.make_tuple(builder, signature.return_type, corners)

    return types.UniTuple(Lanes(array.dtype, len(width)), CORNERS)(array, places, types.int64, width), emit


@intrinsic
def add_squares(_: Any, array: Any, places: Any, index: Any, corners: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vectors = _transposed(builder, [builder.extract_value(args[3], k) for k in range(CORNERS)])
        for k, at in enumerate(_addresses(context, builder, signature.args, args, corners.dtype.width)):
            vector, first = vectors[k % CORNERS], k - k % CORNERS
            square = _shuffled(builder, vector, vector, range(first, first + CORNERS))
            builder.store(builder.fadd(builder.load(at, align=4), square), at, align=4)

    return types.void(array, places, types.int64, corners), emit
