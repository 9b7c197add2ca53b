"""Vectors of one cache line, for use inside kernels: 8 real numbers or 4 complex ones.

A block's rows have 4 to 30 numbers, too few for the compiler to vectorise a loop of unknown length well. These
operations say it outright, and LLVM lowers them to whatever registers the processor has. Nothing checks an index, so
an array needs `PADDING` numbers after the last one that a vector may start at.

Numba's cache does not watch this file.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

PADDING = 8
_VECTOR, _WORD = ir.VectorType(ir.DoubleType(), PADDING), ir.IntType(32)
_ZEROS, _FAST, _INT = _VECTOR(None), ("contract",), types.intp


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


register_model(_Lanes)(lambda manager, lanes: models.PrimitiveModel(manager, lanes, _VECTOR))


class _Emitter:
    """Writes the instructions of one operation. A complex number lies in two neighbouring lanes."""

    def __init__(self, builder: Any, dtype: Any) -> None:
        self.builder, self.parts = builder, dtype.bitwidth // 64

    def vector_at(self, data: Any, at: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(data, [at]), _VECTOR.as_pointer())

    def load(self, data: Any, at: Any) -> Any:
        return self.builder.load(self.vector_at(data, at), align=8)

    def shuffle(self, vector: Any, source: Callable[[int], int]) -> Any:
        places = ir.VectorType(_WORD, PADDING)([source(lane) for lane in range(PADDING)])
        return self.builder.shuffle_vector(vector, vector, places)

    def splat(self, number: Any) -> Any:
        """The same real or complex number in every place."""
        is_pair = isinstance(number.type, ir.BaseStructType)
        parts = [self.builder.extract_value(number, part) for part in range(2)] if is_pair else [number]
        vector = ir.VectorType(parts[0].type, PADDING)(None)
        for lane, part in enumerate(parts):
            vector = self.builder.insert_element(vector, part, _WORD(lane))
        return self.shuffle(vector, lambda lane: lane % len(parts))

    def add_product(self, total: Any, one: Any, other: Any) -> Any:
        pairs = [(one, other)]
        if self.parts == 2:
            turned = self.builder.fmul(self.shuffle(one, lambda lane: lane ^ 1), _VECTOR([-1.0, 1.0] * (PADDING // 2)))
            pairs = [(one, self.shuffle(other, lambda lane: lane & ~1)), (turned, self.shuffle(other, lambda k: k | 1))]
        for pair in pairs:
            total = self.builder.fadd(self.builder.fmul(*pair, flags=_FAST), total, flags=_FAST)
        return total

    def accumulate(self, count: Any, factors: Callable[[Any], tuple[Any, Any]]) -> Any:
        """The sum, for i < count, of the products of `factors(i)`."""
        total = cgutils.alloca_once(self.builder, _VECTOR)
        self.builder.store(_ZEROS, total)
        with cgutils.for_range(self.builder, count) as loop:
            self.builder.store(self.add_product(self.builder.load(total), *factors(loop.index)), total)
            self.keep_rolled()
        return self.builder.load(total)

    def keep_rolled(self) -> None:
        self.builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)

    def stepped(self, start: Any, i: Any, step: Any) -> Any:
        return self.builder.add(start, self.builder.mul(i, step))


def _operation(signature: Any, emit: Callable[..., Any]) -> tuple[Any, Callable[..., Any]]:
    """`emit` gets an emitter and the arguments, with each array as a pointer to its numbers."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        arguments = [
            context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, values, strict=True)
        ]
        result = emit(_Emitter(builder, signature.args[0].dtype), *arguments)
        return context.get_dummy_value() if signature.return_type == types.none else result

    return signature, generate


@intrinsic  # type: ignore[untyped-decorator]
def width(_: Any, array: Any) -> Any:
    """How many of the array's numbers a vector holds."""
    return _operation(_INT(array), lambda e, _: ir.IntType(_INT.bitwidth)(PADDING // e.parts))


@intrinsic  # type: ignore[untyped-decorator]
def load(_: Any, array: Any, at: Any) -> Any:
    return _operation(_Lanes(array.dtype)(array, _INT), _Emitter.load)


@intrinsic  # type: ignore[untyped-decorator]
def store(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    def emit(e: _Emitter, data: Any, at: Any, vector: Any) -> None:
        e.builder.store(vector, e.vector_at(data, at), align=8)

    return _operation(types.none(array, _INT, lanes), emit)


@intrinsic  # type: ignore[untyped-decorator]
def put(_: Any, lanes: Any, place: Any, number: Any) -> Any:
    """The vector with one number replaced, or as it is if there is no such place."""

    def emit(e: _Emitter, vector: Any, place: Any, number: Any) -> Any:
        places = ir.VectorType(place.type, PADDING)([lane // e.parts for lane in range(PADDING)])
        return e.builder.select(e.builder.icmp_signed("==", places, e.splat(place)), e.splat(number), vector)

    return _operation(lanes(lanes, _INT, lanes.dtype), emit)


@intrinsic  # type: ignore[untyped-decorator]
def scaled(_: Any, lanes: Any, number: Any) -> Any:
    return _operation(lanes(lanes, lanes.dtype), lambda e, vector, by: e.add_product(_ZEROS, vector, e.splat(by)))


@intrinsic  # type: ignore[untyped-decorator]
def add_scaled(_: Any, total: Any, lanes: Any, number: Any) -> Any:
    """total + lanes · number."""
    return _operation(total(total, lanes, lanes.dtype), lambda e, a, b, by: e.add_product(a, b, e.splat(by)))


@intrinsic  # type: ignore[untyped-decorator]
def combine(_: Any, rows: Any, at: Any, stride: Any, weights: Any, first: Any, step: Any, count: Any) -> Any:
    """Σᵢ load(rows, at + i·stride) · weights[first + i·step], for i < count."""

    def emit(e: _Emitter, rows: Any, at: Any, stride: Any, weights: Any, first: Any, step: Any, count: Any) -> Any:
        def factors(i: Any) -> tuple[Any, Any]:
            weight = e.builder.load(e.builder.gep(weights, [e.stepped(first, i, step)]))
            return e.load(rows, e.stepped(at, i, stride)), e.splat(weight)

        return e.accumulate(count, factors)

    return _operation(_Lanes(rows.dtype)(rows, _INT, _INT, weights, _INT, _INT, _INT), emit)


@intrinsic  # type: ignore[untyped-decorator]
def dot(_: Any, one: Any, at: Any, other: Any, count: Any) -> Any:
    """The product of `count` vectors from one[at] on with the first `count` of `other`. Nothing is conjugated."""

    def emit(e: _Emitter, one: Any, at: Any, other: Any, count: Any) -> Any:
        step, zero = count.type(PADDING // e.parts), count.type(0)
        total = e.accumulate(
            count, lambda i: (e.load(one, e.stepped(at, i, step)), e.load(other, e.stepped(zero, i, step)))
        )
        for half in (4, 2, 1)[: 4 - e.parts]:
            total = e.builder.fadd(total, e.shuffle(total, half.__xor__))
        parts = [e.builder.extract_element(total, _WORD(part)) for part in range(e.parts)]
        return cgutils.make_anonymous_struct(e.builder, parts) if e.parts == 2 else parts[0]

    return _operation(one.dtype(one, _INT, other, _INT), emit)


@intrinsic  # type: ignore[untyped-decorator]
def keep_rolled(_: Any, array: Any) -> Any:
    """Leave the loop over this array as it is written. With a few turns, unrolling only adds branches to mispredict."""
    return _operation(types.none(array), lambda e, _: e.keep_rolled())


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(_: Any, array: Any, start: Any, n: Any) -> Any:
    """Ask for array[start : start + n] to be brought into the cache. It may lie outside the array."""

    def emit(e: _Emitter, data: Any, start: Any, n: Any) -> None:
        builder, pointer = e.builder, ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, _WORD, _WORD, _WORD])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        line = start.type(64 * PADDING // array.dtype.bitwidth)
        with cgutils.for_range_slice(builder, start, builder.add(start, n), line) as (at, _):
            builder.call(hint, [builder.bitcast(builder.gep(data, [at]), pointer), _WORD(0), _WORD(2), _WORD(1)])

    return _operation(types.none(array, _INT, _INT), emit)
