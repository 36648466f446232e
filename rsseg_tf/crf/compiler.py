"""How the CRF's loops are compiled, and the one vector operation that they share."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

LANES = 8  # classes are padded to a multiple of this, and handled as one vector
_FAST_MATH = {"contract", "arcp", "reassoc", "nsz"}


def compiled(function: Callable[..., Any]) -> Any:
    options = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        return njit(function, cache=True, **options)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return njit(function, **options)


@intrinsic
def add_scaled(_: Any, out: Any, at: Any, values: Any, start: Any, factor: Any) -> Any:
    """out[at:at + 8] += factor * values[start:start + 8], on flat float32 arrays.

    Spelt out for LLVM, which does not vectorise so short a loop between arrays that may overlap.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.FloatType(), LANES)

        def address(position: int) -> Any:
            array = context.make_array(signature.args[position])(
                context, builder, arguments[position]
            )
            return builder.bitcast(
                builder.gep(array.data, [arguments[position + 1]]), vector.as_pointer()
            )

        factors = ir.Constant(vector, ir.Undefined)
        for lane in range(LANES):
            factors = builder.insert_element(factors, arguments[4], ir.IntType(32)(lane))
        target = address(0)
        product = builder.fmul(builder.load(address(2), align=4), factors, flags=["contract"])
        total = builder.fadd(builder.load(target, align=4), product, flags=["contract"])
        builder.store(total, target, align=4)
        return context.get_dummy_value()

    return types.void(out, types.int64, values, types.int64, types.float32), generate
