"""The contract of a smooth function."""

from __future__ import annotations

import itertools
import math

import numpy as np

from irpnm_atoms.arrays import Array, norm, probe
from irpnm_atoms.contract import shared
from irpnm_atoms.contract.report import Finding, agree, agree_with_differences, at_least, demand, run, samples
from irpnm_atoms.contract.shared import Subject, check_symmetric
from irpnm_atoms.smooth.base import Smooth


class SmoothSubject(Subject):
    f: Smooth

    def inside(self, v: Array) -> Array:
        # Far from the edge of the domain, and short of overflow, differences are accurate.
        for _ in range(12):
            x = self.f.interior(v, 0.05)
            if abs(self.f.value(x)) != math.inf:
                break
            v = v / 4
        return x


def finite_results(subject: SmoothSubject) -> None:
    f = subject.f
    for x in subject.points:
        given = x.copy()
        demand(math.isfinite(f.value(given)), "the value is not finite", x=x)
        gradient = f.gradient(given)
        demand(gradient.shape == x.shape and np.isfinite(gradient), "the gradient is not finite", x=x)
        demand(np.isfinite(f.hessian(given).apply(x)), "the Hessian is not finite", x=x)
        demand(given == x, "the argument was changed", x=x)


def gradient(subject: SmoothSubject) -> None:
    for x, d in zip(subject.points, samples(subject.size, 1), strict=True):
        d, slope = d / norm(d), subject.f.gradient(x)
        agree_with_differences(
            "the gradient along d", slope @ d, subject.f.value, x, d, norm(slope), x=x, d=d
        )


def hessian(subject: SmoothSubject) -> None:
    for x, d in zip(subject.points, samples(subject.size, 2), strict=True):
        d, matrix = d / norm(d), subject.f.hessian(x)
        image = matrix.apply(d)
        agree_with_differences("the Hessian times d", image, subject.f.gradient, x, d, norm(image), x=x, d=d)
    check_symmetric(subject.f.hessian(subject.points[0]), x=subject.points[0])


def curvature_sign(subject: SmoothSubject) -> bool:
    f = subject.f
    for holds, sign, word in (f.convex, 1, "convex"), (f.concave, -1, "concave"):
        for a, b in itertools.permutations(subject.points, 2) if holds else ():
            rise = float(f.gradient(a) @ (b - a))
            above = at_least(sign * f.value(b), sign * (f.value(a) + rise), abs(rise))
            demand(above, f"it is declared {word}, but its tangent at a crosses it before b", a=a, b=b)
    return f.convex or f.concave


def constant_hessian(subject: SmoothSubject) -> bool:
    if not subject.f.quadratic:
        return False
    (a, b), d = subject.points[:2], probe(subject.size)
    agree("the Hessian at a", subject.f.hessian(a).apply(d), subject.f.hessian(b).apply(d), 1e-6, a=a, b=b)
    return True


def upper_bound(subject: SmoothSubject) -> bool:
    for x in subject.points:
        demand(at_least(subject.f.upper_bound, subject.f.value(x)), "the value is above the bound", x=x)
    return subject.f.upper_bound < math.inf


def domain(subject: SmoothSubject) -> None:
    for v in samples(subject.size, 3):
        value = subject.f.value(v)
        demand(not math.isnan(value), "the value is NaN; outside the domain it should be infinite", x=v)
        if subject.f.full_domain:
            demand(subject.f.interior(v, 0.1) == v, "a point of the domain was moved", x=v)


def typical_curvature(subject: SmoothSubject) -> None:
    for x in subject.points:
        typical = subject.f.typical_curvature(x)
        demand(np.isfinite(typical) & (typical >= 0), "it is negative or not finite", x=x)


def fading(subject: SmoothSubject) -> bool:
    f, x = subject.f, subject.points[0]
    fading = [d for d in subject.directions if f.fades(d) and math.isfinite(f.recession(d))]
    for d in fading:
        rests = [f.value(x + t * d) - t * f.recession(d) for t in (0.0, 0.5, 2.0)]
        demand(np.diff(rests) < 0, "the value less its asymptote does not fall along d", x=x, d=d)
    return bool(fading)


def separability(subject: SmoothSubject) -> bool:
    if not subject.f.separable:
        return False
    a, b = subject.points[:2]
    mixed = np.where(np.arange(subject.size) % 2, b, a)
    agree("the gradient's even entries", subject.f.gradient(mixed)[::2], subject.f.gradient(a)[::2], x=mixed)
    return True


def convex_surrogate(subject: SmoothSubject) -> bool:
    surrogate = subject.f.surrogate()
    if surrogate is not None:
        demand(surrogate.convex and surrogate.size == subject.size, "the surrogate is not convex")
    return surrogate is not None


CLAUSES = (
    finite_results,
    gradient,
    hessian,
    domain,
    curvature_sign,
    constant_hessian,
    shared.lower_bound,
    upper_bound,
    shared.coercivity,
    shared.growth_far_out,
    fading,
    separability,
    typical_curvature,
    convex_surrogate,
    shared.scaling,
    shared.merging,
)


def check_smooth(function: Smooth) -> tuple[Finding, ...]:
    return run(CLAUSES, SmoothSubject(function))
