"""Short vectors of neighbouring time samples, as values in compiled code.

Time slices share their geometry, so a hot loop does the same arithmetic on a run of samples. A
``Lanes`` value is such a run, ``_LANE_BYTES`` long, that lives in SIMD registers on any processor.
It has ``+``, ``-``, ``*`` and ``/``, with another run or a number. The functions here can be
called from compiled code only. They address an array by element offsets from its first element,
and check no bounds. A group is a quarter of a run, for work on few samples.

This is the only module that generates LLVM code, through Numba's low-level extension API.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

from regrid.arrays import Array

_LANE_BYTES, LINE_BYTES, _GROUP_BYTES = 128, 64, 32
#: The groups in a run.
GROUPS = _LANE_BYTES // _GROUP_BYTES
#: A ``Lanes`` value, in the annotations of compiled functions. It has no Python type.
Run: TypeAlias = Any

# Callers leave out the first argument, which is Numba's typing context.
intrinsic: Callable[[Any], Callable[..., Any]] = extending.intrinsic


def lane_count(dtype: DTypeLike) -> int:
    """The samples in one run."""
    return _LANE_BYTES // np.dtype(dtype).itemsize


# Here and for the operators, code is generated in place. An ``overload`` would be a function of
# its own, which takes 0.1 s to compile.
@type_callable(lane_count)
def _type_lane_count(_: Any) -> Any:
    return lambda dtype: types.intp


@lower_builtin(lane_count, types.DType)
def _constant_lane_count(context: Any, builder: Any, signature: Any, _: Any) -> Any:
    """In compiled code it is a constant. An array's ``itemsize`` is not, and costs a division."""
    return context.get_constant(types.intp, Lanes(signature.args[0].dtype).count)


def aligned_empty(size: int, dtype: DTypeLike) -> Array:
    """A 1-D array that starts on a cache line, so that no run straddles one."""
    size *= np.dtype(dtype).itemsize
    raw = np.empty(size + _LANE_BYTES, np.uint8)
    start = -raw.ctypes.data % _LANE_BYTES
    return raw[start : start + size].view(dtype)


class Lanes(types.Type):
    """Numba's type for a run of floats."""

    def __init__(self, dtype: Any, size: int = _LANE_BYTES) -> None:
        self.dtype = dtype
        self.count = 8 * size // dtype.bitwidth
        super().__init__(name=f"Lanes({dtype}, {self.count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _address(
    context: Any, builder: Any, kind: Any, array: Any, offset: Any, size: int = _LANE_BYTES
) -> Any:
    start = context.make_array(kind)(context, builder, array).data
    vector = context.get_value_type(Lanes(kind.dtype, size))
    return builder.bitcast(builder.gep(start, [offset]), vector.as_pointer())


def _repeat(builder: Any, value: Any, count: int) -> Any:
    vector = ir.Constant(ir.VectorType(value.type, count), None)
    first = builder.insert_element(vector, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, vector, ir.VectorType(ir.IntType(32), count)(None))


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    if isinstance(kind, Lanes):
        return value
    return _repeat(builder, context.cast(builder, value, kind, lanes.dtype), lanes.count)


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """``load(array, offset)``: the run that starts at an offset."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=1)

    return Lanes(array.dtype)(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, offset: Any, run: Any) -> Any:
    """``store(array, offset, run)``: write a run or a group."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address = _address(context, builder, array, *values[:2])
        builder.store(values[2], builder.bitcast(address, values[2].type.as_pointer()), align=1)

    return (types.void(array, types.intp, run), generate) if run.dtype == array.dtype else None


@intrinsic
def load_group(_: Any, array: Any, offset: Any) -> Any:
    """``load_group(array, offset)``: the group that starts at an offset."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address = _address(context, builder, array, values[0], values[1], _GROUP_BYTES)
        return builder.load(address, align=1)

    return Lanes(array.dtype, _GROUP_BYTES)(array, types.intp), generate


@intrinsic
def stream(_: Any, array: Any, offset: Any, run: Any) -> Any:
    """``stream(array, offset, run)``: write a run that starts on a cache line, past the cache.

    That saves reading the memory first. Call :func:`settle` before another thread may read it.
    """

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        written = builder.store(
            values[2], _address(context, builder, array, *values[:2]), align=LINE_BYTES
        )
        written.set_metadata("nontemporal", builder.module.add_metadata([ir.IntType(32)(1)]))

    return types.void(array, types.intp, Lanes(array.dtype)), generate


@intrinsic
def settle(_: Any) -> Any:
    """``settle()``: wait for the runs that were streamed."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        builder.fence("seq_cst")

    return types.void(), generate


def _access_part(
    builder: Any, address: Any, count: Any, whole: Callable[[], Any], part: Callable[[Any], Any]
) -> None:
    """Branch on whether ``count`` is a whole run: masked access is slow on some processors."""
    size, word = address.type.pointee.count, ir.IntType(32)
    with builder.if_else(builder.icmp_signed(">=", count, count.type(size)), likely=True) as (
        when_whole,
        otherwise,
    ):
        with when_whole:
            whole()
        with otherwise:
            lanes = ir.VectorType(word, size)([word(lane) for lane in range(size)])
            limit = _repeat(builder, builder.trunc(count, word), size)
            part(builder.icmp_signed("<", lanes, limit))


def _call_masked(builder: Any, action: str, lanes: Lanes, result: Any, values: list[Any]) -> Any:
    name = f"llvm.masked.{action}.v{lanes.count}f{lanes.dtype.bitwidth}.p0"
    return _call(builder, name, result, values)


def _call(builder: Any, name: str, result: Any, values: list[Any]) -> Any:
    """Call one of LLVM's intrinsic functions."""
    signature = ir.FunctionType(result, [value.type for value in values])
    function = builder.module.globals.get(name) or ir.Function(builder.module, signature, name)
    return builder.call(function, values)


@intrinsic
def load_part(_: Any, array: Any, offset: Any, count: Any) -> Any:
    """``load_part(array, offset, count)``: a run that is zero after its first ``count`` lanes."""
    lanes = Lanes(array.dtype)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address = _address(context, builder, array, *values[:2])
        vector = address.type.pointee
        with builder.goto_entry_block():
            run = builder.alloca(vector)

        def part(mask: Any) -> None:
            arguments = [address, ir.IntType(32)(1), mask, vector(None)]
            builder.store(_call_masked(builder, "load", lanes, vector, arguments), run)

        def whole() -> None:
            builder.store(builder.load(address, align=1), run)

        _access_part(builder, address, values[2], whole, part)
        return builder.load(run)

    return lanes(array, types.intp, types.intp), generate


@intrinsic
def store_part(_: Any, array: Any, offset: Any, run: Any, count: Any) -> Any:
    """``store_part(array, offset, run, count)``: write the first ``count`` lanes of a run."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address = _address(context, builder, array, *values[:2])

        def part(mask: Any) -> None:
            arguments = [values[2], address, ir.IntType(32)(1), mask]
            _call_masked(builder, "store", run, ir.VoidType(), arguments)

        def whole() -> None:
            builder.store(values[2], address, align=1)

        _access_part(builder, address, values[3], whole, part)

    return types.void(array, types.intp, Lanes(array.dtype), types.intp), generate


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """``prefetch(array, offset)``: start to bring a run into the cache. Any offset is safe."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        word, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        start = builder.bitcast(_address(context, builder, array, *values), pointer)
        for line in range(0, _LANE_BYTES, LINE_BYTES):
            arguments = [builder.gep(start, [word(line)]), word(0), word(2), word(1)]
            _call(builder, "llvm.prefetch.p0", ir.VoidType(), arguments)

    return types.void(array, types.intp), generate


@intrinsic
def full(_: Any, array: Any, value: Any) -> Any:
    """``full(array, value)``: a run of one value, of the array's element type."""
    lanes = Lanes(array.dtype)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _as_lanes(context, builder, values[1], value, lanes)

    return lanes(array, value), generate


def _finite(builder: Any, run: Any) -> Any:
    difference = builder.fsub(run, run)
    return builder.fcmp_ordered("ord", difference, difference)


@intrinsic
def where_finite(_: Any, test: Any, chosen: Any, other: Any) -> Any:
    """``where_finite(test, chosen, other)``: lane by lane. The last two may be numbers."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        yes = _as_lanes(context, builder, values[1], chosen, test)
        no = _as_lanes(context, builder, values[2], other, test)
        return builder.select(_finite(builder, values[0]), yes, no)

    return test(test, chosen, other), generate


@intrinsic
def where_less(_: Any, left: Any, right: Any, chosen: Any, other: Any) -> Any:
    """``where_less(left, right, chosen, other)``: lane by lane. The last three may be numbers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        one, two, yes, no = _all_lanes(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered("<", one, two), yes, no)

    return left(left, right, chosen, other), generate


@intrinsic
def where_bits(_: Any, bits: Any, chosen: Any, other: Any) -> Any:
    """``where_bits(bits, chosen, other)``: a run in the lanes whose bit is set, else ``other``."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        count, word = chosen.count, ir.IntType(chosen.dtype.bitwidth)
        each = ir.VectorType(word, count)([word(1 << lane) for lane in range(count)])
        spread = _repeat(builder, builder.trunc(values[0], word), count)
        test = builder.icmp_unsigned("==", builder.and_(spread, each), each)
        no = _as_lanes(context, builder, values[2], other, chosen)
        return builder.select(test, values[1], no)

    return chosen(types.int64, chosen, other), generate


@intrinsic
def square_root(_: Any, run: Any) -> Any:
    """``square_root(run)``: lane by lane."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        name = f"llvm.sqrt.v{run.count}f{run.dtype.bitwidth}"
        return _call(builder, name, values[0].type, list(values))

    return run(run), generate


def _all_lanes(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    pairs = zip(values, signature.args, strict=True)
    return [_as_lanes(context, builder, *pair, signature.return_type) for pair in pairs]


def _as_bits(builder: Any, test: Any) -> Any:
    return builder.zext(builder.bitcast(test, ir.IntType(test.type.count)), ir.IntType(64))


@intrinsic
def finite_bits(_: Any, run: Any) -> Any:
    """``finite_bits(run)``: an integer with one bit set for each finite lane."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _as_bits(builder, _finite(builder, values[0]))

    return types.int64(run), generate


@intrinsic
def zero_bits(_: Any, run: Any) -> Any:
    """``zero_bits(run)``: a bit for each lane that is zero."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _as_bits(builder, builder.fcmp_ordered("==", values[0], values[0].type(None)))

    return types.int64(run), generate


@intrinsic
def equal_bits(_: Any, run: Any, number: Any) -> Any:
    """``equal_bits(run, number)``: a bit for each lane with the number's very bit pattern."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        words = ir.VectorType(ir.IntType(run.dtype.bitwidth), run.count)
        pair = values[0], _as_lanes(context, builder, values[1], number, run)
        one, two = (builder.bitcast(value, words) for value in pair)
        return _as_bits(builder, builder.icmp_unsigned("==", one, two))

    return types.int64(run, number), generate


@intrinsic
def count_bits(_: Any, bits: Any) -> Any:
    """``count_bits(bits)``: how many bits are set."""
    return types.int64(types.int64), lambda _, builder, __, values: builder.ctpop(values[0])


def _define(function: Callable[..., Any], instruction: str) -> None:
    def result(left, right):  # type: ignore[no-untyped-def]  # Numba reads the signature.
        return next((kind for kind in (left, right) if isinstance(kind, Lanes)), None)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = _all_lanes(context, builder, signature, values)
        return getattr(builder, instruction)(*operands, flags=["contract"])

    type_callable(function)(lambda _: result)
    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(function, *kinds)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)
