"""Values in vector registers, for the loops that the compiler does not vectorize well by itself.

A `Vectors` value is a small float32 matrix whose shape, (rows, lanes), is known when a loop is
compiled, so give plain constants for both. A row of more than `LANES` lanes takes several
registers. `+`, `-`, `*` and the functions here broadcast as NumPy does, over numbers too.
Indices and steps count the elements of a C-ordered array as if it were flat, and are not checked.

    sums = zeros(4, LANES)
    for c in range(0, width, LANES):
        sums = multiply_add(load_rows(A, c, width, 4, LANES), load(x, c, LANES), sums)
    products = row_sums(sums)  # A[:4] @ x

Each `operation` below runs while a loop is being compiled. It is given the types of the arguments,
and returns the signature of the call and a function that writes its LLVM code.
"""

import operator
from collections.abc import Callable

from numba import types

from qrff_dask.native.jit import LANES
from qrff_dask.native.numba_internals import (
    INT32,
    CodeWriter,
    Definition,
    Emit,
    NumbaType,
    Value,
    Vectors,
    define_operator,
    float_vector,
    operation,
)

# Memory


def _constant_shape(rows: NumbaType, lanes: NumbaType) -> Vectors | None:
    """Return the type of this shape, or None unless numba offers both numbers as constants."""
    known = isinstance(rows, types.IntegerLiteral) and isinstance(lanes, types.IntegerLiteral)
    return Vectors(rows.literal_value, lanes.literal_value) if known else None


def _can_load(array: NumbaType) -> bool:
    return array.dtype == types.float32 and array.layout == "C"


def _row_pointers(
    code: CodeWriter, shape: Vectors, array: Value, start: Value, step: Value
) -> list[Value]:
    builder, row_pointer = code.builder, float_vector(shape.lanes).as_pointer()
    starts = (builder.add(start, builder.mul(step, step.type(row))) for row in range(shape.rows))
    return [builder.bitcast(pointer, row_pointer) for pointer in code.pointers(array, *starts)]


def _emit_load(code: CodeWriter, array: Value, start: Value, step: Value, *_: Value) -> Value:
    pointers = _row_pointers(code, code.result_type, array, start, step)
    return code.pack([code.builder.load(pointer, align=4) for pointer in pointers])


def _emit_store(code: CodeWriter, array: Value, start: Value, step: Value, value: Value) -> None:
    pointers = _row_pointers(code, code.argument_types[-1], array, start, step)
    for row, pointer in zip(code.unpack(value), pointers, strict=True):
        code.builder.store(row, pointer, align=4)


@operation
def load(array: NumbaType, start: NumbaType, lanes: NumbaType) -> Definition:
    """Load one row: the `lanes` elements from index `start` on."""
    shape = _constant_shape(types.literal(1), lanes)
    # `lanes` arrives in the place of the step, which a single row never takes.
    return (shape(array, types.intp, lanes), _emit_load) if shape and _can_load(array) else None


@operation
def load_rows(
    array: NumbaType, start: NumbaType, step: NumbaType, rows: NumbaType, lanes: NumbaType
) -> Definition:
    """Load rows that start `step` elements apart. With one lane they are a column."""
    shape = _constant_shape(rows, lanes)
    if shape is None or not _can_load(array):
        return None
    return shape(array, types.intp, types.intp, rows, lanes), _emit_load


@operation
def store(array: NumbaType, start: NumbaType, value: NumbaType) -> Definition:
    """Write one row from index `start` on."""

    def emit(code: CodeWriter, array: Value, start: Value, value: Value) -> None:
        _emit_store(code, array, start, start.type(0), value)

    suits = _can_load(array) and array.mutable and value.rows == 1
    return (types.void(array, types.intp, value), emit) if suits else None


@operation
def store_rows(array: NumbaType, start: NumbaType, step: NumbaType, value: NumbaType) -> Definition:
    """Write rows that start `step` elements apart."""
    signature = types.void(array, types.intp, types.intp, value)
    return (signature, _emit_store) if _can_load(array) and array.mutable else None


@operation
def as_read_only(array: NumbaType) -> Definition:
    """Return the same array as read-only, so that a helper need not be compiled for both kinds."""
    return array.copy(readonly=True)(array), lambda code, array: array


@operation
def zeros(rows: NumbaType, lanes: NumbaType) -> Definition:
    """Return vectors of zeros. Add a number to them to get vectors of that number."""
    shape = _constant_shape(rows, lanes)
    if shape is None:
        return None
    zero_rows = [float_vector(shape.lanes)(None)] * shape.rows
    return shape(rows, lanes), lambda code, *_: code.pack(zero_rows)


@operation
def load_uint32(array: NumbaType, start: NumbaType) -> Definition:
    """Load the uint32 that starts at any byte of a C-ordered uint8 array."""

    def emit(code: CodeWriter, array: Value, start: Value) -> Value:
        pointer = code.builder.bitcast(*code.pointers(array, start), INT32.as_pointer())
        return code.builder.load(pointer, align=1)

    return types.uint32(array, types.intp), emit


@operation
def prefetch(array: NumbaType, index: NumbaType) -> Definition:
    """Start to bring an element of a C-ordered array into the second-level cache."""
    signature = types.void(array, types.intp)
    return signature, lambda code, array, index: code.prefetch(*code.pointers(array, index))


# Arithmetic


def _broadcast_shape(*operands: NumbaType) -> Vectors | None:
    """Return the type of an elementwise result, or None if these operands cannot give one."""
    shapes = [operand for operand in operands if not isinstance(operand, types.Number)]
    if not shapes or not all(isinstance(shape, Vectors) for shape in shapes):
        return None
    rows, lanes = max(shape.rows for shape in shapes), max(shape.lanes for shape in shapes)
    fit = all(shape.rows in (1, rows) and shape.lanes in (1, lanes) for shape in shapes)
    return Vectors(rows, lanes) if fit else None


def _row_by_row(emit_row: Emit) -> Emit:
    """Extend code for single rows of equal length to operands of any shapes that broadcast."""

    def emit(code: CodeWriter, *values: Value) -> Value:
        shape, operands = code.result_type, []
        for value, value_type in zip(values, code.argument_types, strict=True):
            is_number = not isinstance(value_type, Vectors)
            rows = [code.to_vector(value, value_type)] if is_number else code.unpack(value)
            if rows[0].type.count < shape.lanes:
                rows = [code.shuffle(row, row, [0] * shape.lanes) for row in rows]
            operands.append(rows * (shape.rows // len(rows)))
        return code.pack([emit_row(code, *rows) for rows in zip(*operands, strict=True)])

    return emit


def _elementwise(emit_row: Emit, *operands: NumbaType) -> Definition:
    shape = _broadcast_shape(*operands)
    return None if shape is None else (shape(*operands), _row_by_row(emit_row))


def _define_binary(plain: Callable, in_place: Callable, emit_row: Emit) -> None:
    for function in (plain, in_place):
        define_operator(function, _broadcast_shape, _row_by_row(emit_row))


# Each of these rounds its result. To fuse a product and a sum, use `multiply_add`.
_define_binary(operator.add, operator.iadd, lambda code, a, b: code.builder.fadd(a, b))
_define_binary(operator.sub, operator.isub, lambda code, a, b: code.builder.fsub(a, b))
_define_binary(operator.mul, operator.imul, lambda code, a, b: code.builder.fmul(a, b))


@operation
def multiply_add(a: NumbaType, b: NumbaType, c: NumbaType) -> Definition:
    """Return a·b + c, in one instruction where the processor has one."""
    return _elementwise(lambda code, *rows: code.math("fmuladd", *rows), a, b, c)


@operation
def rint(a: NumbaType) -> Definition:
    """Round to the nearest whole numbers."""
    return _elementwise(lambda code, row: code.math("rint", row), a)


def _first_where(comparison: str) -> Emit:
    return lambda code, a, b: code.builder.select(code.builder.fcmp_ordered(comparison, a, b), a, b)


@operation
def maximum(a: NumbaType, b: NumbaType) -> Definition:
    """Return the greater of each pair, or `b` where either is NaN."""
    return _elementwise(_first_where(">"), a, b)


@operation
def minimum(a: NumbaType, b: NumbaType) -> Definition:
    """Return the lesser of each pair, or `b` where either is NaN."""
    return _elementwise(_first_where("<"), a, b)


@operation
def row_sums(value: NumbaType) -> Definition:
    """Return a tuple of the rows' sums, by adding halves. The lanes must be a power of two."""

    def emit(code: CodeWriter, value: Value) -> Value:
        sums = []
        for row in code.unpack(value):
            while (lanes := row.type.count) > 1:
                halves = range(lanes // 2), range(lanes // 2, lanes)
                row = code.builder.fadd(*(code.shuffle(row, row, half) for half in halves))
            sums.append(code.builder.extract_element(row, INT32(0)))
        return code.pack(sums)

    result = types.UniTuple(types.float32, value.rows)
    return (result(value), emit) if value.lanes.bit_count() == 1 else None


@operation
def prefer_wide() -> Definition:
    """Let the compiler vectorize the calling function's plain loops to `LANES` lanes.

    Left alone, it stops at 256 bits on most processors with AVX-512. Helpers need their own call.
    """
    return types.void(), lambda code: code.prefer_vector_bits(32 * LANES)
