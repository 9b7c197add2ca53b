"""A hint to the processor, for use inside kernels."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_LINE_BITS = 512


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(_: Any, array: Any, start: Any, n: Any) -> Any:
    """Ask for array[start : start + n] to be brought into the cache. It may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        hint = builder.module.declare_intrinsic(
            "llvm.prefetch", [pointer], ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        )
        first = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        zero, line = (context.get_constant(types.intp, k) for k in (0, _LINE_BITS // array.dtype.bitwidth))
        with cgutils.for_range_slice(builder, zero, values[2], line) as (offset, _):
            builder.call(hint, [builder.bitcast(builder.gep(first, [offset]), pointer), word(0), word(2), word(1)])
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp), generate
