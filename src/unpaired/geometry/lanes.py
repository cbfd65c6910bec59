"""Eight numbers at a time, inside compiled loops.

Numba does not vectorise loops this short, so they are written with LLVM's portable vector type.
Arrays passed here must be contiguous. Indices count groups of eight and are not checked.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8


class Lanes(types.Type):
    """Numba's type for `WIDTH` floats in a register."""

    def __init__(self, dtype: Any):
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


def _vector_type(dtype: Any) -> Any:
    return ir.VectorType(ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType(), WIDTH)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes):
        super().__init__(manager, lanes, _vector_type(lanes.dtype))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    first = builder.gep(array.data, [builder.mul(index, index.type(WIDTH))])
    return builder.bitcast(first, _vector_type(signature.args[0].dtype).as_pointer())


def _shuffle(builder: Any, value: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.VectorType(ir.IntType(32), WIDTH)(lanes))


@intrinsic
def _load(typing: Any, array: Any, index: Any, like: Any) -> Any:
    """Group `index` of `array`, widened to the precision of the array `like`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        value = builder.load(address, align=4, typ=_vector_type(array.dtype))
        return (
            value if array.dtype == like.dtype else builder.fpext(value, _vector_type(like.dtype))
        )

    return Lanes(like.dtype)(array, index, like), generate


@intrinsic
def _store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write `value` to group `index` of `array`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=4)

    return types.void(array, index, Lanes(array.dtype)), generate


@intrinsic
def _repeat(typing: Any, number: Any, like: Any) -> Any:
    """`number` in every lane, at the precision of the array `like`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        scalar = context.cast(builder, args[0], number, like.dtype)
        first = builder.insert_element(_vector_type(like.dtype)(None), scalar, cgutils.int32_t(0))
        return _shuffle(builder, first, [0] * WIDTH)

    return Lanes(like.dtype)(number, like), generate


@intrinsic
def _total(typing: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        for half in (4, 2, 1):
            value = builder.fadd(value, _shuffle(builder, value, [i ^ half for i in range(WIDTH)]))
        return builder.extract_element(value, cgutils.int32_t(0))

    return lanes.dtype(lanes), generate


def _define(symbol: Any, instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=["contract"])

        return a(a, a), generate

    @overload(symbol)
    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba compares the two signatures
        return (lambda a, b: apply(a, b)) if isinstance(a, Lanes) else None


_define(operator.add, "fadd")
_define(operator.mul, "fmul")

# Callers omit each intrinsic's first argument, which a type checker cannot know.
load: Any = _load
store: Any = _store
repeat: Any = _repeat
total: Any = _total
