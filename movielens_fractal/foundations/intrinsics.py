"""What LLVM offers on every processor, and Numba has no names for."""

from typing import Any

from llvmlite import ir
from numba import extending, types

intrinsic: Any = extending.intrinsic  # its own annotations keep the first argument, which goes


@intrinsic
def count_ones(_: Any, word: Any) -> Any:
    """Returns how many bits of an integer are set."""
    return word(word), lambda context, builder, signature, args: builder.ctpop(args[0])


@intrinsic
def put_eight(_: Any, out: Any, at: Any, table: Any, row: Any, base: Any) -> Any:
    """`out[at : at + 8] = table[row] + base`, for int32, as one vector and with no checks."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = ir.VectorType(ir.IntType(32), 8)
        target, rows = (
            context.make_array(signature.args[k])(context, builder, args[k]).data for k in (0, 2)
        )
        origin = builder.gep(builder.bitcast(rows, vector.as_pointer()), [args[3]])
        total = builder.add(builder.load(origin, align=4), _repeated(builder, args[4], 8))
        builder.store(
            total, builder.bitcast(builder.gep(target, [args[1]]), vector.as_pointer()), 4
        )

    return types.void(out, types.int64, table, types.int64, types.int32), generate


@intrinsic
def on_arcs(_: Any, point: Any, starts: Any, sizes: Any, at: Any) -> Any:
    """Returns 32 bits: bit t is `point - starts[at + t] < sizes[at + t]`, all in uint16."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, loaded = ir.VectorType(ir.IntType(16), 32), []
        for k in (1, 2):
            data = context.make_array(signature.args[k])(context, builder, args[k]).data
            address = builder.bitcast(builder.gep(data, [args[3]]), vector.as_pointer())
            loaded.append(builder.load(address, align=2))
        ahead = builder.sub(_repeated(builder, args[0], 32), loaded[0])
        return builder.bitcast(builder.icmp_unsigned("<", ahead, loaded[1]), ir.IntType(32))

    return types.uint32(types.uint16, starts, sizes, types.int64), generate


def _repeated(builder: Any, value: Any, count: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, count)(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), count)(None))


@intrinsic(prefer_literal=True)
def add_row(_: Any, out: Any, at: Any, table: Any, row: Any, width: Any) -> Any:
    """`out[at] += table[row]`, for float32 rows of a constant width, with no loop and no checks."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = ir.VectorType(ir.FloatType(), 8).as_pointer()
        count = ir.IntType(64)(width.literal_value // 8)
        starts = []
        for k in (0, 2):
            data = context.make_array(signature.args[k])(context, builder, args[k]).data
            starts.append(
                builder.gep(builder.bitcast(data, pointer), [builder.mul(args[k + 1], count)])
            )
        for k in range(count.constant):
            target, origin = (builder.gep(start, [ir.IntType(64)(k)]) for start in starts)
            total = builder.fadd(builder.load(target, align=4), builder.load(origin, align=4))
            builder.store(total, target, 4)

    return types.void(out, types.int64, table, types.int64, width), generate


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


@intrinsic
def interleave(_: Any) -> Any:
    """As the last statement of a vectorized loop, has it work on four vectors at a time.

    A hash is one long chain of steps that each wait for the last, and a core cannot look far
    enough ahead to find the next chain by itself. This nearly doubles the speed of such a loop.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        module = builder.module
        hint = module.add_metadata(["llvm.loop.interleave.count", ir.IntType(32)(4)])
        loop = ir.MDValue(module, [], name=str(len(module.metadata)))
        loop.operands = loop, hint  # LLVM knows a loop by a node that starts with itself

        def jump_back(target: Any) -> Any:  # the hint goes on the next jump that Numba writes
            del builder.branch
            jump = builder.branch(target)
            jump.set_metadata("llvm.loop", loop)
            return jump

        builder.branch = jump_back

    return types.void(), generate


LINE_BYTES = 64  # of the cache


@intrinsic
def stream_line(_: Any, out: Any, at: Any, values: Any, first: Any, offset: Any) -> Any:
    """Copies a line of `values[first:]` to `out[at:]`, which starts one, past the cache.

    It adds the offset as an integer. A plain store would first read the line that it overwrites.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        size = context.get_abi_sizeof(context.get_data_type(out.dtype))
        lane = ir.IntType(8 * size)
        pointer = ir.VectorType(lane, LINE_BYTES // size).as_pointer()
        target, origin = (
            builder.gep(context.make_array(signature.args[k])(context, builder, args[k]).data, [at])
            for k, at in ((0, args[1]), (2, args[3]))
        )
        offsets = _repeated(builder, builder.trunc(args[4], lane), LINE_BYTES // size)
        line = builder.add(builder.load(builder.bitcast(origin, pointer), align=1), offsets)
        store = builder.store(line, builder.bitcast(target, pointer), LINE_BYTES)
        store.set_metadata("nontemporal", builder.module.add_metadata([ir.IntType(32)(1)]))

    return types.void(out, types.int64, values, types.int64, types.int64), generate


@intrinsic
def fence(_: Any) -> Any:
    """Lets other threads see all that this one has streamed."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.fence("seq_cst")

    return types.void(), generate
