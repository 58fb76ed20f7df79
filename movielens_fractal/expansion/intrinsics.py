"""Three processor instructions that Numba has no public names for. LLVM has them everywhere."""

from typing import Any

from llvmlite import ir
from numba import extending, types

intrinsic: Any = extending.intrinsic  # its own annotations keep the first argument, which goes


@intrinsic
def count_ones(_: Any, word: Any) -> Any:
    """Returns how many bits of an integer are set."""
    return word(word), lambda context, builder, signature, args: builder.ctpop(args[0])


@intrinsic
def lowest_one(_: Any, word: Any) -> Any:
    """Returns the index of the lowest set bit of an integer, or its width if it is zero."""
    defined_at_zero = ir.IntType(1)(0)
    return word(word), lambda _, builder, signature, args: builder.cttz(args[0], defined_at_zero)


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Starts to bring `array[index]` into the cache. An index out of range does no harm."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), ir.IntType(8).as_pointer())
        read, keep_close, is_data = (ir.IntType(32)(flag) for flag in (0, 3, 1))
        kind = ir.FunctionType(ir.VoidType(), [address.type] + [read.type] * 3)
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, read, keep_close, is_data])

    return types.void(array, types.int64), generate
