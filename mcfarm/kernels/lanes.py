"""A numba type that holds one number for each of 16 paths, in SIMD registers.

Kernels read like scalar formulas, and are vectorised by construction: LLVM splits the 16 lanes
into whatever registers the processor has. Arithmetic, comparisons and bit operations work as on
scalars, and a scalar operand is copied to every lane. `load` and `store` do not check bounds.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

LANES = 16

Lanes: TypeAlias = Any  # the annotation for such a value; it exists only inside kernels


class _LanesType(types.Type):
    def __init__(self, scalar: Any, element: ir.Type) -> None:
        self.scalar, self.vector = scalar, ir.VectorType(element, LANES)
        super().__init__(name=f"Lanes({scalar})")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, kind.vector)


_REALS = _LanesType(types.float64, ir.DoubleType())
_INTEGERS = _LanesType(types.int64, ir.IntType(64))  # they wrap around, and >> fills with zeros
_MASKS = _LanesType(types.boolean, ir.IntType(1))


def aligned_empty(rows: int, columns: int) -> NDArray[np.float64]:
    """Allocate [rows, columns] at the start of a cache line, so that no load straddles two."""
    memory = np.empty(rows * columns + 8)
    skip = -memory.ctypes.data % 64 // 8
    return memory[skip : skip + rows * columns].reshape(rows, columns)


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    indices = ir.Constant(ir.VectorType(ir.IntType(32), LANES), picks)
    return builder.shuffle_vector(first, second, indices)


def _widen(context: Any, builder: Any, value: Any, kind: Any, wanted: _LanesType) -> Any:
    if isinstance(kind, _LanesType):
        return value
    blank = ir.Constant(wanted.vector, ir.Undefined)
    scalar = context.cast(builder, value, kind, wanted.scalar)
    first = builder.insert_element(blank, scalar, ir.IntType(32)(0))
    return _shuffle(builder, first, blank, [0] * LANES)


def _lowering(operand: _LanesType, emit: Callable[..., Any]) -> Callable[..., Any]:
    """Make the code generator that widens scalars to `operand` and calls `emit(builder, ...)`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, *pair, operand) for pair in pairs))

    return generate


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(values[0].type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _operator(*functions: Any, result: _LanesType | None = None, **emitters: Any) -> None:
    """Give lanes a binary operator. `reals=` and `integers=` emit its instruction."""
    kinds = {"reals": _REALS, "integers": _INTEGERS}
    emit = {kinds[name]: emitter for name, emitter in emitters.items()}

    def lanes_among(left: Any, right: Any) -> Any:
        kind, other = (left, right) if isinstance(left, _LanesType) else (right, left)
        scalars = types.Number if kind == _REALS else types.Integer
        return kind if kind in emit and (other == kind or isinstance(other, scalars)) else None

    def typer(left: Any, right: Any) -> Any:
        kind = lanes_among(left, right)
        return kind and (result or kind)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = lanes_among(*signature.args)
        return _lowering(kind, emit[kind])(context, builder, signature, values)

    for function in functions:
        type_callable(function)(lambda _: typer)
        lower_builtin(function, _LanesType, _LanesType)(generate)
        lower_builtin(function, _LanesType, types.Number)(generate)
        lower_builtin(function, types.Number, _LanesType)(generate)


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


_operator(operator.add, operator.iadd, reals=ir.IRBuilder.fadd, integers=ir.IRBuilder.add)
_operator(operator.sub, operator.isub, reals=ir.IRBuilder.fsub, integers=ir.IRBuilder.sub)
_operator(operator.mul, operator.imul, reals=ir.IRBuilder.fmul, integers=ir.IRBuilder.mul)
_operator(operator.truediv, operator.itruediv, reals=ir.IRBuilder.fdiv)
_operator(operator.and_, operator.iand, integers=ir.IRBuilder.and_)
_operator(operator.or_, operator.ior, integers=ir.IRBuilder.or_)
_operator(operator.xor, operator.ixor, integers=ir.IRBuilder.xor)
_operator(operator.lshift, integers=ir.IRBuilder.shl)
_operator(operator.rshift, integers=ir.IRBuilder.lshr)
_operator(operator.lt, result=_MASKS, reals=_comparison("<"))  # false for NaN, as are the next two
_operator(operator.gt, result=_MASKS, reals=_comparison(">"))
_operator(operator.eq, result=_MASKS, reals=_comparison("=="))


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """Copy a scalar to every lane."""
    kind = _INTEGERS if isinstance(value, types.Integer) else _REALS
    return kind(value), _lowering(kind, lambda _, lanes: lanes)


@intrinsic
def lane_numbers(_: Any) -> Any:
    """Return 0, 1, ..., 15."""
    return _INTEGERS(), lambda *_: ir.Constant(_INTEGERS.vector, list(range(LANES)))


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a b + c, rounded once on any processor with fused multiply-add."""
    name = f"llvm.fmuladd.v{LANES}f64"
    return _REALS(a, b, c), _lowering(_REALS, lambda builder, *abc: _call(builder, name, *abc))


@intrinsic
def polynomial(_: Any, x: Any, coefficients: Any) -> Any:
    """Evaluate a tuple of coefficients, the constant first, by Horner's rule."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        *terms, total = (
            _widen(context, builder, term, coefficients.dtype, _REALS)
            for term in cgutils.unpack_tuple(builder, values[1])
        )
        for term in reversed(terms):
            total = _call(builder, f"llvm.fmuladd.v{LANES}f64", total, values[0], term)
        return total

    return _REALS(_REALS, coefficients), generate


@intrinsic
def where(_: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """Choose between two reals, lane by lane."""
    return _REALS(_MASKS, chosen, otherwise), _lowering(_REALS, ir.IRBuilder.select)


@intrinsic
def every(_: Any, mask: Any) -> Any:
    """Tell whether a comparison holds in all lanes."""

    def emit(builder: Any, lanes: Any) -> Any:
        packed = ir.IntType(LANES)
        return builder.icmp_unsigned("==", builder.bitcast(lanes, packed), packed(-1))

    return types.boolean(_MASKS), _lowering(_MASKS, emit)


@intrinsic
def reinterpret(_: Any, lanes: Any) -> Any:
    """Read the bits of reals as integers, or those of integers as reals."""
    other = _INTEGERS if lanes == _REALS else _REALS
    return other(lanes), _lowering(lanes, lambda builder, x: builder.bitcast(x, other.vector))


@intrinsic
def reverse_bits(_: Any, lanes: Any) -> Any:
    """Reverse the 64 bits of each integer."""
    name = f"llvm.bitreverse.v{LANES}i64"
    return _INTEGERS(_INTEGERS), _lowering(_INTEGERS, lambda builder, x: _call(builder, name, x))


@intrinsic
def interleave(_: Any, a: Any, b: Any) -> Any:
    """Return a0, b0, a1, b1, ... as two values."""
    pair = types.UniTuple(a, 2)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        order = [lane + LANES * side for lane in range(LANES) for side in (0, 1)]
        first, second = values
        halves = [_shuffle(builder, first, second, o) for o in (order[:LANES], order[LANES:])]
        return context.make_tuple(builder, pair, halves)

    return pair(a, a), generate


def _pointer(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, _LanesType]:
    kind = signature.args[0]
    lanes = _REALS if kind.dtype == types.float64 else _INTEGERS
    array = context.make_array(kind)(context, builder, values[0])
    element = cgutils.get_item_pointer(context, builder, kind, array, values[1:3])
    return builder.bitcast(element, lanes.vector.as_pointer()), lanes


@intrinsic
def load(_: Any, array: Any, row: Any, column: Any) -> Any:
    """Read array[row, column : column + 16]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, lanes = _pointer(context, builder, signature, values)
        return builder.load(pointer, typ=lanes.vector, align=8)

    kind = _REALS if array.dtype == types.float64 else _INTEGERS
    return kind(array, types.intp, types.intp), generate


@intrinsic
def store(_: Any, array: Any, row: Any, column: Any, lanes: Any) -> Any:
    """Write array[row, column : column + 16]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[3], _pointer(context, builder, signature, values)[0], align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, types.intp, _REALS), generate
