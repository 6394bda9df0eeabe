"""A SIMD vector type for Numba, so that a kernel reads like scalar code and runs on several lanes.

LLVM does not vectorise loops whose addresses are computed, as a ray's are. With the lanes innermost in
memory, each access here is one vector instruction. The width is a compile-time value: kernels take a
tuple of that length.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

intrinsic: Any = extending.intrinsic  # callers leave out the first argument, which its type does not say

NATIVE = (0,) * (16 if torch.backends.cpu.get_cpu_capability() == "AVX512" else 8)  # the width that suits
# For functions that only kernels call. Wrappers for Python and C would take much of the time to compile them.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inner = njit(fastmath={"contract"}, **OPTIONS)
inlined = njit(fastmath={"contract"}, forceinline=True, **OPTIONS)


class Lanes(types.Type):
    def __init__(self, dtype: types.Number, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype} x {width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(
            manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), lanes.width)
        )


def _address(
    context: Any, builder: Any, array_type: Any, array: Any, index: Any, lanes: Lanes, step: int = 0
) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    first = builder.gep(data, [builder.mul(index, index.type(step or lanes.width))], inbounds=True)
    return builder.bitcast(first, context.get_value_type(lanes).as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any, width: Any) -> Any:
    """Vector number `index` of a contiguous array."""
    lanes = Lanes(array.dtype, len(width))

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args[0], args[1], lanes), align=4)

    return lanes(array, types.int64, width), emit


@intrinsic
def load_from(_: Any, array: Any, index: Any, width: Any) -> Any:
    """The vector that starts at element number `index` of a contiguous array."""
    lanes = Lanes(array.dtype, len(width))

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args[0], args[1], lanes, step=1), align=4)

    return lanes(array, types.int64, width), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Set vector number `index` of a contiguous array."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, args[0], args[1], value), align=4)

    return types.void(array, types.int64, value), emit


@intrinsic
def store_at(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Set the vector that starts at element number `index` of a contiguous array."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, args[0], args[1], value, step=1), align=4)

    return types.void(array, types.int64, value), emit


@intrinsic
def accumulate(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Add to vector number `index` of a contiguous array."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        address = _address(context, builder, array, args[0], args[1], value)
        builder.store(
            builder.fadd(builder.load(address, align=4), args[2], flags=["contract"]), address, align=4
        )

    return types.void(array, types.int64, value), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any, width: Any) -> Any:
    """Ask the cache for vector number `index`, which may lie outside the array."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        data, number = context.make_array(array)(context, builder, args[0]).data, ir.IntType(32)
        address = builder.gep(data, [builder.mul(args[1], args[1].type(len(width)))])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, number, number, number])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        reading, second_level, of_data = number(0), number(2), number(1)
        builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), reading, second_level, of_data])

    return types.void(array, types.int64, width), emit


def _spread(number: Any, lanes: Lanes) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        vector = context.get_value_type(lanes)(ir.Undefined)
        first = builder.insert_element(
            vector, context.cast(builder, args[0], number, lanes.dtype), ir.IntType(32)(0)
        )
        return builder.shuffle_vector(first, vector, ir.VectorType(ir.IntType(32), lanes.width)(None))

    return emit


@intrinsic
def spread(_: Any, number: Any, array: Any, width: Any) -> Any:
    """A number in every lane, in the array's precision."""
    lanes = Lanes(array.dtype, len(width))
    return lanes(number, array, width), _spread(number, lanes)


@intrinsic
def pairs(_: Any, even: Any, odd: Any, array: Any, width: Any) -> Any:
    """Two numbers in turn, in the array's precision."""
    lanes = Lanes(array.dtype, len(width))

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        vector = ir.VectorType(context.get_value_type(lanes.dtype), 2)(ir.Undefined)
        for lane, number in enumerate((even, odd)):
            value = context.cast(builder, args[lane], number, lanes.dtype)
            vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
        return _shuffled(builder, vector, [lane % 2 for lane in range(lanes.width)])

    return lanes(even, odd, array, width), emit


@intrinsic
def swapped(_: Any, value: Any) -> Any:
    """Each pair of lanes the other way round."""
    order = [lane ^ 1 for lane in range(value.width)]
    return value(value), lambda _, builder, __, args: _shuffled(builder, args[0], order)


@intrinsic
def zipped(_: Any, a: Any, b: Any) -> Any:
    """Two vectors that hold the quarters of these two in turn."""
    quarters = np.arange(2 * a.width).reshape(2, 4, -1)
    order = quarters.transpose(1, 0, 2).ravel().tolist()

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        masks = (ir.VectorType(ir.IntType(32), a.width)(order[at : at + a.width]) for at in (0, a.width))
        halves = [builder.shuffle_vector(*args, mask) for mask in masks]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(a, 2)(a, b), emit


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), len(order))(order))


@intrinsic
def spread_bits(_: Any, number: Any, width: Any) -> Any:
    """An integer's low 32 bits in every lane, as a signed number. Sums of these wrap around."""
    lanes = Lanes(types.int32, len(width))
    return lanes(number, width), _spread(number, lanes)


@intrinsic
def real(_: Any, integers: Any, array: Any) -> Any:
    """Integer lanes in the array's precision."""
    lanes = Lanes(array.dtype, integers.width)
    return lanes(integers, array), lambda c, builder, _, args: builder.sitofp(
        args[0], c.get_value_type(lanes)
    )


@intrinsic
def whole(_: Any, value: Any) -> Any:
    """Integer lanes, rounded towards zero."""
    lanes = Lanes(types.int32, value.width)
    return lanes(value), lambda c, builder, _, args: builder.fptosi(args[0], c.get_value_type(lanes))


@intrinsic
def picked(_: Any, low: Any, high: Any, places: Any) -> Any:
    """Those lanes of two vectors laid end to end. On x86 it takes one permute, or two and a blend."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        (first, second, index), features = args, context.codegen().magic_tuple()[2].split(",")

        def call(name: str, *operands: Any) -> Any:
            kind = ir.FunctionType(first.type, [operand.type for operand in operands])
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)

        if low == Lanes(types.float32, 16) and "+avx512f" in features:
            return call("llvm.x86.avx512.vpermi2var.ps.512", first, index, second)
        if low == Lanes(types.float32, 8) and "+avx2" in features:
            is_high = builder.icmp_signed("<", builder.shl(index, index.type([28] * 8)), index.type(None))
            return builder.select(is_high, *(call("llvm.x86.avx2.permps", x, index) for x in (second, first)))
        order = ir.VectorType(ir.IntType(32), 2 * low.width)(list(range(2 * low.width)))
        both, result = builder.shuffle_vector(first, second, order), first
        index = builder.and_(index, index.type([2 * low.width - 1] * low.width))
        for lane in map(ir.IntType(32), range(low.width)):
            value = builder.extract_element(both, builder.extract_element(index, lane))
            result = builder.insert_element(result, value, lane)
        return result

    return low(low, low, places), emit


@intrinsic
def centred(_: Any, array: Any, width: Any) -> Any:
    """Each lane's distance from the vector's middle, such as -1.5, -0.5, 0.5, 1.5."""
    lanes = Lanes(array.dtype, len(width))
    places = [lane - (lanes.width - 1) / 2 for lane in range(lanes.width)]
    return lanes(array, width), lambda context, *_: context.get_value_type(lanes)(places)


def _bits(builder: Any, vector: Any, lanes: Any) -> Any:
    return builder.bitcast(vector, ir.VectorType(ir.IntType(lanes.dtype.bitwidth), lanes.width))


@intrinsic
def magnitude(_: Any, value: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        bits = _bits(builder, args[0], value)
        unsigned = bits.type([2 ** (value.dtype.bitwidth - 1) - 1] * value.width)
        return builder.bitcast(builder.and_(bits, unsigned), args[0].type)

    return value(value), emit


@intrinsic
def root(_: Any, value: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        name, kind = f"llvm.sqrt.v{value.width}f{value.dtype.bitwidth}", args[0].type
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name)
        return builder.call(function, args)

    return value(value), emit


@intrinsic
def where_negative(_: Any, test: Any, then: Any, otherwise: Any) -> Any:
    """By the sign bit, which takes no comparison."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        bits = _bits(builder, args[0], test)
        return builder.select(builder.icmp_signed("<", bits, bits.type(None)), args[1], args[2])

    return test(test, test, test), emit


@intrinsic
def where_positive(_: Any, test: Any, then: Any, otherwise: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", args[0], args[0].type(None)), args[1], args[2])

    return test(test, test, test), emit


@intrinsic
def any_positive(_: Any, test: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", args[0], args[0].type(None)), ir.IntType(test.width))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(test), emit


def _chooser(comparison: str) -> Any:
    def choose(_: Any, a: Any, b: Any) -> Any:
        return a(a, a), lambda _, builder, __, args: builder.select(
            builder.fcmp_ordered(comparison, *args), *args
        )

    return intrinsic(choose)


lesser, greater = _chooser("<"), _chooser(">")


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes, whose number is a power of two."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        vector = args[0]
        while half := vector.type.count // 2:
            halves = (_shuffled(builder, vector, list(range(first, first + half))) for first in (0, half))
            vector = builder.fadd(*halves)
        return builder.extract_element(vector, ir.IntType(32)(0))

    return value.dtype(value), emit


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        if isinstance(a.dtype, types.Integer):
            return a(a, b), lambda _, builder, __, args: getattr(builder, instruction)(*args)
        return a(a, b), lambda _, builder, __, args: getattr(builder, f"f{instruction}")(
            *args, flags=["contract"]
        )

    for function in operators:
        overload(function)(lambda a, b: (lambda a, b: apply(a, b)) if isinstance(a, Lanes) else None)


_define("add", operator.add, operator.iadd)
_define("sub", operator.sub)
_define("mul", operator.mul)
_define("div", operator.truediv)
