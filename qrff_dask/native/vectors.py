"""Values in vector registers, for the loops that the compiler does not vectorize well by itself.

A `Vectors` value is a small float32 matrix whose shape, (rows, lanes), is known when a loop is
compiled: give plain constants for both. A row of more than `LANES` lanes takes several registers.
`+`, `-`, `*`, `abs` and the functions here broadcast as NumPy does, over numbers too. Places and
steps count the elements of a C-ordered array as if it were flat, and are not checked.

    sums = zeros(4, LANES)
    for c in range(0, width, LANES):
        sums = multiply_add(load_rows(A, c, width, 4, LANES), load(x, c, LANES), sums)
    products = totals(sums)  # A[:4] @ x
"""

import operator
from collections.abc import Callable

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature

from qrff_dask.native.processor import LANES
from qrff_dask.native.registers import (
    FLOAT,
    INDEX,
    Arguments,
    Emitter,
    Kind,
    Typed,
    Vectors,
    call,
    operation,
    shaped,
    shuffle,
)

# Memory


def _addresses(
    context: BaseContext,
    builder: ir.IRBuilder,
    array_kind: Kind,
    array: ir.Value,
    at: ir.Value,
    step: ir.Value,
    shape: Vectors,
) -> list[ir.Value]:
    data = context.make_array(array_kind)(context, builder, array).data
    pointer = ir.VectorType(FLOAT, shape.lanes).as_pointer()
    places = (builder.add(at, builder.mul(step, step.type(row))) for row in range(shape.rows))
    return [builder.bitcast(builder.gep(data, [place]), pointer) for place in places]


def _holds_floats(array: Kind) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _load(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Arguments) -> ir.Value:
    # With one row, the third argument stands in for a step that is never taken.
    array, at, step = args[:3]
    addresses = _addresses(context, builder, sig.args[0], array, at, step, sig.return_type)
    return cgutils.pack_array(builder, [builder.load(address, align=4) for address in addresses])


def _store(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Arguments) -> None:
    array, at, step = args[0], args[1], args[-2]
    addresses = _addresses(context, builder, sig.args[0], array, at, step, sig.args[-1])
    for row, address in zip(cgutils.unpack_tuple(builder, args[-1]), addresses, strict=True):
        builder.store(row, address, align=4)


@operation
def load(_: object, array: Kind, at: Kind, lanes: Kind) -> Typed:
    """One row: the `lanes` elements from `at` on."""
    shape = shaped(types.literal(1), lanes)
    return (shape(array, types.intp, lanes), _load) if shape and _holds_floats(array) else None


@operation
def load_rows(_: object, array: Kind, at: Kind, step: Kind, rows: Kind, lanes: Kind) -> Typed:
    """Rows that start `step` elements apart. With one lane they are a column, which broadcasts."""
    shape = shaped(rows, lanes)
    if shape is None or not _holds_floats(array):
        return None
    return shape(array, types.intp, types.intp, rows, lanes), _load


@operation
def store(_: object, array: Kind, at: Kind, value: Kind) -> Typed:
    """Write one row from `at` on."""
    suits = _holds_floats(array) and array.mutable and value.rows == 1
    return (types.void(array, types.intp, value), _store) if suits else None


@operation
def store_rows(_: object, array: Kind, at: Kind, step: Kind, value: Kind) -> Typed:
    """Write rows that start `step` elements apart."""
    suits = _holds_floats(array) and array.mutable
    return (types.void(array, types.intp, types.intp, value), _store) if suits else None


@operation
def unwritable(_: object, array: Kind) -> Typed:
    """The same array. A helper is compiled once for read-only ones, and again for writable ones."""
    return array.copy(readonly=True)(array), lambda *emitting: emitting[-1][0]


@operation
def zeros(_: object, rows: Kind, lanes: Kind) -> Typed:
    """Add a number to fill them with it."""
    shape = shaped(rows, lanes)
    if shape is None:
        return None
    return (shape(rows, lanes), lambda context, *_: context.get_value_type(shape)(None))


@operation
def four_bytes(_: object, source: Kind, start: Kind) -> Typed:
    """The uint32 at any byte of a C-ordered uint8 array, in one unaligned load."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: object, args: Arguments) -> ir.Value:
        address = builder.gep(context.make_array(source)(context, builder, args[0]).data, [args[1]])
        return builder.load(builder.bitcast(address, INDEX.as_pointer()), align=1)

    return types.uint32(source, types.intp), emit


# Arithmetic


def _common_shape(*kinds: Kind) -> Vectors | None:
    shapes = [kind for kind in kinds if not isinstance(kind, types.Number)]
    if not shapes or not all(isinstance(shape, Vectors) for shape in shapes):
        return None
    rows, lanes = max(shape.rows for shape in shapes), max(shape.lanes for shape in shapes)
    fit = all(shape.rows in (1, rows) and shape.lanes in (1, lanes) for shape in shapes)
    return Vectors(rows, lanes) if fit else None


def _broadcast(
    context: BaseContext, builder: ir.IRBuilder, kind: Kind, value: ir.Value, shape: Vectors
) -> list[ir.Value]:
    if isinstance(kind, Vectors):
        rows = cgutils.unpack_tuple(builder, value)
    else:
        number = context.cast(builder, value, kind, types.float32)
        rows = [builder.insert_element(ir.VectorType(FLOAT, 1)(None), number, INDEX(0))]
    if rows[0].type.count < shape.lanes:
        rows = [shuffle(builder, row, row, [0] * shape.lanes) for row in rows]
    return rows * (shape.rows // len(rows))


def _lane_by_lane(emit_row: Callable[..., ir.Value]) -> Emitter:
    def emit(
        context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Arguments
    ) -> ir.Value:
        operands = [
            _broadcast(context, builder, kind, value, sig.return_type)
            for kind, value in zip(sig.args, args, strict=True)
        ]
        rows = [emit_row(builder, *row) for row in zip(*operands, strict=True)]
        return cgutils.pack_array(builder, rows)

    return emit


def _applied(emit_row: Callable[..., ir.Value], *kinds: Kind) -> Typed:
    shape = _common_shape(*kinds)
    return None if shape is None else (shape(*kinds), _lane_by_lane(emit_row))


def _define_operators() -> None:
    """Each rounds its result. To fuse a product and a sum, use `multiply_add`."""
    for functions, emit_row in (
        ((operator.add, operator.iadd), ir.IRBuilder.fadd),
        ((operator.sub, operator.isub), ir.IRBuilder.fsub),
        ((operator.mul, operator.imul), ir.IRBuilder.fmul),
    ):
        for function in functions:
            extending.type_callable(function)(lambda _: lambda a, b: _common_shape(a, b))
            for pair in ((Vectors, Vectors), (Vectors, types.Number), (types.Number, Vectors)):
                extending.lower_builtin(function, *pair)(_lane_by_lane(emit_row))
    for unary, emit_row in (
        (operator.neg, ir.IRBuilder.fneg),
        (abs, lambda builder, row: call(builder, "fabs", row)),
    ):
        extending.type_callable(unary)(lambda _: lambda a: _common_shape(a))
        extending.lower_builtin(unary, Vectors)(_lane_by_lane(emit_row))


_define_operators()


@operation
def multiply_add(_: object, a: Kind, b: Kind, c: Kind) -> Typed:
    """a·b + c, in one instruction where the processor has one."""
    return _applied(lambda builder, *rows: call(builder, "fmuladd", *rows), a, b, c)


@operation
def nearest(_: object, a: Kind) -> Typed:
    """The nearest whole numbers."""
    return _applied(lambda builder, row: call(builder, "rint", row), a)


@operation
def maximum(_: object, a: Kind, b: Kind) -> Typed:
    """The greater of each pair, or `b` where either is NaN."""
    return _applied(lambda to, x, y: to.select(to.fcmp_ordered(">", x, y), x, y), a, b)


@operation
def minimum(_: object, a: Kind, b: Kind) -> Typed:
    """The lesser of each pair, or `b` where either is NaN."""
    return _applied(lambda to, x, y: to.select(to.fcmp_ordered("<", x, y), x, y), a, b)


@operation
def totals(_: object, value: Kind) -> Typed:
    """A tuple of each row's sum, taken by halves. The lanes must be a power of two."""
    result = types.UniTuple(types.float32, value.rows)

    def emit(context: BaseContext, builder: ir.IRBuilder, _: object, args: Arguments) -> ir.Value:
        sums = []
        for row in cgutils.unpack_tuple(builder, args[0]):
            while (count := row.type.count) > 1:
                halves = range(count // 2), range(count // 2, count)
                row = builder.fadd(*(shuffle(builder, row, row, half) for half in halves))
            sums.append(builder.extract_element(row, INDEX(0)))
        return context.make_tuple(builder, result, sums)

    return (result(value), emit) if value.lanes.bit_count() == 1 else None


@operation
def prefer_wide(_: object) -> Typed:
    """Let the compiler vectorize the calling function's plain loops to `LANES` lanes.

    Left alone, it stops at 256 bits on most processors with AVX-512. Helpers need their own call.
    """

    def emit(context: BaseContext, builder: ir.IRBuilder, *_: object) -> None:
        # llvmlite's own `add` knows only the attributes that take no value.
        set.add(builder.function.attributes, f'"prefer-vector-width"="{32 * LANES}"')

    return types.void(), emit
