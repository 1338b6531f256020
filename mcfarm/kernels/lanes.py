"""A numba type that holds one number for each of 8 or 16 paths, in SIMD registers.

Kernels read like scalar formulas, and are vectorised by construction: LLVM splits the lanes
into whatever registers the processor has. Arithmetic, comparisons and bit operations work as on
scalars, and a scalar operand is copied to every lane. `load` and `store` do not check bounds.

An `@intrinsic` runs while a kernel is compiled. It receives numba's typing context and the types of
its arguments, and returns the call's signature and the function that generates its LLVM code.
"""

import operator
from collections.abc import Callable, Sequence

from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext as Context
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numba.types import Type

from mcfarm.kernels.jit import OutMatrix, has_avx512, inline

# Two registers of AVX-512 or of AVX2. With more, a kernel's running sums would not fit in them.
# Workers may differ in this, so no result and no planned table may depend on it.
MOST_LANES = 16
LANES = MOST_LANES if has_avx512() else MOST_LANES // 2
# By how many rows a loop down a large array should `prefetch`: if it takes a few lanes of each, and
# if it takes a whole batch.
AHEAD, SOON = 32, 2

Values = Sequence[Value]
Emitter = Callable[..., Value]  # takes the builder, then the operands
Generator = Callable[[Context, IRBuilder, Signature, Values], Value]
Intrinsic = tuple[Signature, Generator]


class Lanes(Type):
    """The type of LANES reals, integers or flags. Its values exist only inside kernels."""

    def __init__(self, scalar: Type, element: ir.Type) -> None:
        self.scalar, self.vector = scalar, ir.VectorType(element, LANES)
        super().__init__(name=f"Lanes({scalar})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: Lanes) -> None:
        super().__init__(manager, kind, kind.vector)


_REALS = Lanes(types.float64, ir.DoubleType())
_SINGLES = Lanes(types.float32, ir.FloatType())  # for loads, stores, arithmetic and `fma` alone
_INTEGERS = Lanes(types.int64, ir.IntType(64))  # they wrap around, and >> fills with zeros
_MASKS = Lanes(types.boolean, ir.IntType(1))


def _lanes_of(scalar: Type) -> Lanes:
    if isinstance(scalar, types.Integer):
        return _INTEGERS
    return _SINGLES if scalar == types.float32 else _REALS


def _shuffle(builder: IRBuilder, first: Value, second: Value, picks: list[int]) -> Value:
    indices = ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks)
    return builder.shuffle_vector(first, second, indices)


def _widen(context: Context, builder: IRBuilder, value: Value, kind: Type, to: Lanes) -> Value:
    if kind in (_REALS, _SINGLES) and kind != to:
        return (builder.fptrunc if to == _SINGLES else builder.fpext)(value, to.vector)
    if isinstance(kind, Lanes):
        return value
    blank = ir.Constant(to.vector, ir.Undefined)
    scalar = context.cast(builder, value, kind, to.scalar)
    first = builder.insert_element(blank, scalar, ir.IntType(32)(0))
    return _shuffle(builder, first, blank, [0] * LANES)


def _lowering(operand: Lanes, emit: Emitter) -> Generator:
    """Make the code generator that widens scalars to `operand` and calls `emit(builder, ...)`."""

    def generate(context: Context, builder: IRBuilder, call: Signature, values: Values) -> Value:
        pairs = zip(values, call.args, strict=True)
        return emit(builder, *(_widen(context, builder, *pair, operand) for pair in pairs))

    return generate


def _call(builder: IRBuilder, name: str, *values: Value) -> Value:
    kind = ir.FunctionType(values[0].type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _operator(*functions: object, result: Lanes | None = None, **emitters: Emitter) -> None:
    """Give lanes a binary operator. `reals=` and `integers=` emit its instruction."""
    kinds = {"reals": (_REALS, _SINGLES), "integers": (_INTEGERS,)}
    emit = {kind: emitter for name, emitter in emitters.items() for kind in kinds[name]}

    def typer(left: Type, right: Type) -> Lanes | None:
        kind, other = (left, right) if isinstance(left, Lanes) else (right, left)
        scalars = types.Integer if kind == _INTEGERS else types.Number
        fits = kind in emit and (other == kind or isinstance(other, scalars))
        return (result or kind) if fits else None

    def generate(context: Context, builder: IRBuilder, call: Signature, values: Values) -> Value:
        kind = next(each for each in call.args if isinstance(each, Lanes))
        return _lowering(kind, emit[kind])(context, builder, call, values)

    for function in functions:
        type_callable(function)(lambda _: typer)
        for operands in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            lower_builtin(function, *operands)(generate)


def _comparison(symbol: str) -> Emitter:
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


_operator(operator.add, operator.iadd, reals=IRBuilder.fadd, integers=IRBuilder.add)
_operator(operator.sub, operator.isub, reals=IRBuilder.fsub, integers=IRBuilder.sub)
_operator(operator.mul, operator.imul, reals=IRBuilder.fmul, integers=IRBuilder.mul)
_operator(operator.truediv, operator.itruediv, reals=IRBuilder.fdiv)
_operator(operator.and_, operator.iand, integers=IRBuilder.and_)
_operator(operator.or_, operator.ior, integers=IRBuilder.or_)
_operator(operator.xor, operator.ixor, integers=IRBuilder.xor)
_operator(operator.lshift, integers=IRBuilder.shl)
_operator(operator.rshift, integers=IRBuilder.lshr)
_operator(operator.lt, result=_MASKS, reals=_comparison("<"))  # false for NaN, as are the next two
_operator(operator.gt, result=_MASKS, reals=_comparison(">"))
_operator(operator.eq, result=_MASKS, reals=_comparison("=="))


@intrinsic
def spread(_: object, value: Type) -> Intrinsic:
    """Copy a scalar to every lane."""
    kind = _lanes_of(value)
    return kind(value), _lowering(kind, lambda _, lanes: lanes)


@intrinsic
def lane_numbers(_: object) -> Intrinsic:
    """Return 0, 1, ..., LANES - 1."""
    return _INTEGERS(), lambda *_: ir.Constant(_INTEGERS.vector, list(range(LANES)))


@intrinsic
def fma(_: object, a: Type, b: Type, c: Type) -> Intrinsic:
    """Return a b + c, rounded once on any processor with fused multiply-add."""
    kind = _SINGLES if _SINGLES in (a, b, c) else _REALS
    name = f"llvm.fmuladd.v{LANES}f{kind.scalar.bitwidth}"
    return kind(a, b, c), _lowering(kind, lambda builder, *abc: _call(builder, name, *abc))


@intrinsic
def like(_: object, value: Type, example: Type) -> Intrinsic:
    """Give a scalar, or some lanes, the precision of other lanes."""
    return example(value, example), _lowering(example, lambda _, lanes, __: lanes)


@intrinsic
def sqrt(_: object, x: Type) -> Intrinsic:
    """Return the square root, correctly rounded."""
    name = f"llvm.sqrt.v{LANES}f64"
    return _REALS(_REALS), _lowering(_REALS, lambda builder, lanes: _call(builder, name, lanes))


@intrinsic
def polynomial(_: object, x: Type, coefficients: Type) -> Intrinsic:
    """Evaluate a tuple of coefficients, the constant first, by Horner's rule."""

    def generate(context: Context, builder: IRBuilder, call: Signature, values: Values) -> Value:
        *terms, total = (
            _widen(context, builder, term, coefficients.dtype, _REALS)
            for term in cgutils.unpack_tuple(builder, values[1])
        )
        for term in reversed(terms):
            total = _call(builder, f"llvm.fmuladd.v{LANES}f64", total, values[0], term)
        return total

    return _REALS(_REALS, coefficients), generate


@intrinsic
def where(_: object, mask: Type, chosen: Type, otherwise: Type) -> Intrinsic:
    """Choose between two reals, lane by lane."""
    return _REALS(_MASKS, chosen, otherwise), _lowering(_REALS, IRBuilder.select)


@intrinsic
def packed(_: object, mask: Type) -> Intrinsic:
    """Return a comparison's outcomes as the bits of one number."""

    def emit(builder: IRBuilder, flags: Value) -> Value:
        return builder.zext(builder.bitcast(flags, ir.IntType(LANES)), ir.IntType(16))

    return types.uint16(_MASKS), _lowering(_MASKS, emit)


@intrinsic
def unpacked(_: object, bits: Type) -> Intrinsic:
    """Turn such a number back into the outcomes."""

    def generate(context: Context, builder: IRBuilder, call: Signature, values: Values) -> Value:
        return builder.bitcast(builder.trunc(values[0], ir.IntType(LANES)), _MASKS.vector)

    return _MASKS(types.uint16), generate


@inline
def every(mask: Lanes) -> bool:
    """Tell whether a comparison holds in all lanes."""
    return bool(packed(mask) == (1 << LANES) - 1)


@intrinsic
def reinterpret(_: object, lanes: Type) -> Intrinsic:
    """Read the bits of reals as integers, or those of integers as reals."""
    other = _INTEGERS if lanes == _REALS else _REALS
    return other(lanes), _lowering(lanes, lambda builder, x: builder.bitcast(x, other.vector))


@intrinsic
def reverse_bits(_: object, lanes: Type) -> Intrinsic:
    """Reverse the 64 bits of each integer."""
    name = f"llvm.bitreverse.v{LANES}i64"
    return _INTEGERS(_INTEGERS), _lowering(_INTEGERS, lambda builder, x: _call(builder, name, x))


@intrinsic
def interleave(_: object, a: Type, b: Type) -> Intrinsic:
    """Return a0, b0, a1, b1, ... as two values."""
    pair = types.UniTuple(a, 2)

    def generate(context: Context, builder: IRBuilder, call: Signature, values: Values) -> Value:
        order = [lane + LANES * side for lane in range(LANES) for side in (0, 1)]
        first, second = values
        halves = [_shuffle(builder, first, second, o) for o in (order[:LANES], order[LANES:])]
        return context.make_tuple(builder, pair, halves)

    return pair(a, a), generate


def _pointer(context: Context, builder: IRBuilder, call: Signature, values: Values) -> Value:
    """Return the address of the lanes at array[row, column], a call's first three arguments."""
    kind = call.args[0]
    array = context.make_array(kind)(context, builder, values[0])
    element = cgutils.get_item_pointer(context, builder, kind, array, values[1:3])
    return builder.bitcast(element, _lanes_of(kind.dtype).vector.as_pointer())


@intrinsic
def load(_: object, array: Type, row: Type, column: Type) -> Intrinsic:
    """Read array[row, column : column + LANES]."""
    kind = _lanes_of(array.dtype)

    def generate(context: Context, builder: IRBuilder, call: Signature, values: Values) -> Value:
        return builder.load(_pointer(context, builder, call, values), typ=kind.vector, align=4)

    return kind(array, types.intp, types.intp), generate


@intrinsic
def store(_: object, array: Type, row: Type, column: Type, lanes: Type) -> Intrinsic:
    """Write array[row, column : column + LANES], in the array's precision."""

    def generate(context: Context, builder: IRBuilder, call: Signature, values: Values) -> Value:
        own = _widen(context, builder, values[3], lanes, _lanes_of(array.dtype))
        builder.store(own, _pointer(context, builder, call, values), align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, types.intp, lanes), generate


@intrinsic
def prefetch(_: object, array: Type, row: Type, column: Type) -> Intrinsic:
    """Start to bring array[row, column : column + LANES] into the cache. Any row will do."""

    def generate(context: Context, builder: IRBuilder, call: Signature, values: Values) -> Value:
        byte, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, number, number, number])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        start = builder.bitcast(_pointer(context, builder, call, values), byte)
        for line in (builder.gep(start, [number(n)]) for n in range(0, 8 * LANES, 64)):
            builder.call(function, [line, number(0), number(2), number(1)])  # to read, as data
        return context.get_dummy_value()

    return types.void(array, types.intp, types.intp), generate


@intrinsic
def gather(_: object, array: Type, row: Type, columns: Type) -> Intrinsic:
    """Read array[row, column + n] for each lane's own column, as one value for each n below 4.

    Each lane loads its four numbers at once, which is far quicker than four gather instructions.
    """
    four = types.UniTuple(_REALS, 4)

    def generate(context: Context, builder: IRBuilder, call: Signature, values: Values) -> Value:
        data, kind = context.make_array(array)(context, builder, values[0]), ir.DoubleType()
        parts = []
        for lane in range(LANES):
            at = values[1], builder.extract_element(values[2], ir.IntType(32)(lane))
            element = cgutils.get_item_pointer(context, builder, array, data, at)
            pointer = builder.bitcast(element, ir.VectorType(kind, 4).as_pointer())
            parts.append(builder.load(pointer, typ=ir.VectorType(kind, 4), align=8))
        while len(parts) > 2:
            both = list(range(2 * parts[0].type.count))
            parts = [
                _shuffle(builder, parts[n], parts[n + 1], both) for n in range(0, len(parts), 2)
            ]
        picked = [
            _shuffle(builder, parts[0], parts[1], [*range(n, 4 * LANES, 4)]) for n in range(4)
        ]
        return context.make_tuple(builder, four, picked)

    return four(array, types.intp, _INTEGERS), generate


@inline
def add(array: OutMatrix, row: int, column: int, lanes: Lanes) -> None:
    """Add to array[row, column : column + LANES]."""
    store(array, row, column, load(array, row, column) + lanes)
