"""Roughness at one pixel. The fused kernel runs this same formula on its vectors."""

from typing import Any

from torch import sqrt


def potential(
    differences: Any, mu: Any, knee: Any, isotropy: Any, firmness: Any
) -> tuple[Any, tuple[Any, ...]]:
    """A pixel's value, and half its derivative in each difference.

    The differences are the gradient `g` and the Hessian `H`. With `M = g g^T + H^2`, the value is
    `mu (det(J)^(1/8) + firmness trace(M))`, where `J = M + (isotropy trace(M) + knee^2) I`.
    """
    z, y, x, zz, yy, xx, zy, zx, yx = differences
    # J is [[a, d, e], [d, b, f], [e, f, c]].
    a = z * z + zz * zz + zy * zy + zx * zx
    b = y * y + zy * zy + yy * yy + yx * yx
    c = x * x + zx * zx + yx * yx + xx * xx
    d = z * y + zy * (zz + yy) + zx * yx
    e = z * x + zx * (zz + xx) + zy * yx
    f = y * x + yx * (yy + xx) + zy * zx
    trace = a + b + c
    even = isotropy * trace + knee * knee
    a, b, c = a + even, b + even, c + even
    # Its cofactors. The determinant is in the form that cancels least.
    wa, wb, wc = b * c - f * f, a * c - e * e, a * b - d * d
    wd, we, wf = e * f - d * c, d * f - e * b, d * e - a * f
    determinant = (wb * wc - wf * wf) / a
    size = sqrt(sqrt(sqrt(determinant)))
    scale = 0.125 * mu * size / determinant
    even = scale * isotropy * (wa + wb + wc) + mu * firmness
    a, b, c = scale * wa + even, scale * wb + even, scale * wc + even
    d, e, f = scale * wd, scale * we, scale * wf
    return mu * (size + firmness * trace), (
        a * z + d * y + e * x,
        d * z + b * y + f * x,
        e * z + f * y + c * x,
        a * zz + d * zy + e * zx,
        d * zy + b * yy + f * yx,
        e * zx + f * yx + c * xx,
        (a + b) * zy + d * (zz + yy) + e * yx + f * zx,
        (a + c) * zx + e * (zz + xx) + d * yx + f * zy,
        (b + c) * yx + f * (yy + xx) + d * zx + e * zy,
    )
