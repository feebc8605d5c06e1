"""Whole models. Each is feasible at its planted point and has a minimiser, unless it says otherwise."""

from __future__ import annotations

import numpy as np

from benchmarks.generated import constraints, convex, functions, joint, linear, nonconvex  # noqa: F401
from benchmarks.generated.model import Condition, Model, Text
from benchmarks.generated.writer import Table, Writer, affine, smooth

_TWO_COUNTS = 10  # entries, from which a second count leaves something to choose
RECIPES = Table()


def generate(seed: int) -> Model:
    w = Writer(seed)
    with np.errstate(all="ignore"):
        w.use(RECIPES)
    w.model.unit = w.unit() * (-1 if w.chance(0.1) else 1)
    if w.starts_planted:
        w.model.start = {x.name: x.planted for x in w.model.unknowns}
    elif w.chance(0.12) and not w.model.start:
        w.model.start = {
            x.name: x.planted * w.pick([1, 1, 0.5, -2][: 4 - ("pos" in x.options)]) for x in w.model.unknowns
        }
    return w.model


def _squares(w: Writer, text: str) -> None:
    spellings = "im.sum_squares({u}) | np.sum({u}**2) | {u} @ {u}"
    w.minimise(w.fill(spellings, "cp.sum_squares({u})", u=affine(text)), needed=True)


def _anchor(w: Writer, x: str) -> None:
    """A term or a set that keeps the variable from running away."""
    x = linear.flattened(w, x)
    (n,), kind = w.shape(x), w.pick(["ridge"] * 3 + ["regression"] * 2 + ["box", "ball", "norm", "norm"])
    if kind in ("box", "ball"):
        u = affine(x)
        w.minimise(w.fill("{b} @ {u}", "{b} @ {u}", u=u), needed=True)
        if kind == "ball":
            return w.at_most(Text(f"im.norm2({x})", f"cp.norm2({u.twin})"), needed=True)
        w.at_least(u, needed=True)
        w.at_most(u, needed=True)
    elif kind == "norm" and not w.falls:
        f = w.pick(functions.NORMS)
        w.minimise(w.fill(f.spellings, f.twin, u=affine(f"{x} - {w.normal(n)}")), needed=True)
    elif kind == "regression":
        _squares(w, f"{linear.dense(w, x, n, n + 3)} - {w.normal(n + 3)}")
    else:
        _squares(w, f"{x} - {w.normal(n, spread=2)}" if w.chance(0.85) else x)


def _mixture(w: Writer, tables: list[Table]) -> None:
    for _ in range(w.pick([1, 1, 1, 2])):
        w.use(linear.VARIABLES)
    for table in tables + [constraints.SETS] * w.pick([0, 0, 1, 1, 2]):
        if len(w.model.unknowns) < 5:
            w.use(table)
    for x in w.model.unknowns:
        _anchor(w, x.name)


@RECIPES.add(10)
def convex_model(w: Writer) -> None:
    _mixture(w, [convex.TERMS] * w.pick([0, 1, 1, 1, 2, 2, 3]))


@RECIPES.add(7)
def nonconvex_model(w: Writer) -> None:
    _mixture(w, [nonconvex.TERMS] * w.pick([1, 1, 1, 2]) + [convex.TERMS] * w.pick([0, 0, 1]))


def _limit(w: Writer, count: str, most: int, twin: str) -> None:
    w.model.conditions.append(Condition(count, "<=", str(most), twin, priced=False, needed=True))


@RECIPES.add(1.5)
def counting(w: Writer) -> None:
    n = 2 * w.between(2, 5)
    x, w.model.convex = w.variable(w.r.normal(size=n) * (w.r.random(n) < 0.6)), False
    u = w.pick([x] * 4 + [f"{x} - {w.normal(n)}", f"{x}[1:]", f"{w.uniform(0.3, 3, n)} * {x}"])
    if np.ndim(w.model.unknowns[0].unit) == 0 and w.chance(0.4):
        u = w.pick([f"im.dct({n}) @ {x}", f"im.wavelet({n}, 'db2', 1) @ {x}", f"np.diff({x})"])
    held = f"keeping_zeros({u!r})"
    if w.chance(0.3):
        count, most = f"im.norm0({u})", w.between(1, n // 2)
        other, also_held = f"im.norm0({x}[::2])", f"keeping_zeros('{x}[::2]')"
        if n < _TWO_COUNTS or "-" in u:
            _limit(w, count, most, held)
        elif w.chance(0.5):
            _limit(w, f"{count} + {other}", most + 2, f"{held} + {also_held}")
        else:
            _limit(w, count, most, held)
            _limit(w, other, 2, also_held)
    else:
        others = " | im.lq({u}, {tau}) | im.capped_l1({u}, {c}) | im.norm0({u}, weights={p})"
        text = w.fill("im.norm0({u})" + others * ("diff" not in u), u=affine(u)).ours
        w.minimise(Text(text, f"{held} + {smooth(text).twin}"))
    if u == x and w.chance(0.4):
        w.require(affine(x), "<=", w.uniform(0.3, 2), needed=True)
    if w.chance(0.5):
        f = w.pick(nonconvex.SMOOTH_LOSSES + nonconvex.ROBUST)
        w.minimise(convex.summed(w, f, linear.argument(w)))
    _squares(w, f"{linear.dense(w, x, n, n + 3)} - {w.normal(n + 3)}")


@RECIPES.add(0.4)
def hard_thresholding(w: Writer) -> None:
    """In denoising, one prox gives the global minimum."""
    n = 4 * w.between(1, 4)
    w.in_units, w.model.convex = False, False
    x, b, weight = w.variable(np.zeros(n)), w.normal(n, spread=2), w.weight()
    families = [f"im.wavelet({n}, {name!r}, 1)" for name in ("haar", "db2", "sym3", "sym4", "coif1")]
    W = w.pick([f"im.dct({n})", *families])
    w.minimise(smooth(f"im.sum_squares({x} - {b}) + {weight} * im.norm0({W} @ {x})"), weighted=False)
    matrix, kept = f"np.array([{W} @ e for e in np.eye({n})]).T", f"(({W} @ {b})**2 > {weight})"
    w.model.best = {x: f"np.linalg.solve({matrix}, {kept} * ({W} @ {b}))"}


@RECIPES.add(0.4)
def low_rank(w: Writer) -> None:
    X, w.model.convex = w.variable(np.zeros((w.between(2, 4), 3))), False
    held = f"keeping_range({X!r})"
    if w.chance(0.5):
        _limit(w, f"im.rank({X})", 1, held)
    else:
        w.minimise(Text(f"im.rank({X})", held))
    _squares(w, f"({w.uniform(0.3, 2, w.shape(X))} * ({X} - {w.normal(*w.shape(X))})).ravel()")


@RECIPES.add(0.4)
def smoother(w: Writer) -> None:
    """A huge weight on the roughness, so that the answer is nearly a polynomial."""
    n, order = w.between(8, 30), w.between(1, 2)
    offset = w.pick([0, 10, 100])
    x = w.variable(np.full(n, 1.0 * offset))
    data = w.drawn(lambda: offset + np.sin(np.linspace(0, 3, n)) + 0.3 * w.r.normal(size=n), "b")
    losses = [functions.NONNEGATIVE[1], *nonconvex.SMOOTH_LOSSES[:1], functions.NONNEGATIVE[0]]
    w.minimise(convex.summed(w, w.pick(losses), affine(f"{x} - {data}")), needed=True)
    rough = affine(f"np.diff({x}, {order})")
    text = f"1e{w.between(4, 13)} * im.sum_squares({rough.ours})"
    w.minimise(Text(text, f"vanishing({rough.twin})"), weighted=False)


@RECIPES.add(0.4)
def dates(w: Writer) -> None:
    """An intercept beside a column that is nearly constant. The judge's unknowns count from its mean."""
    x, origin = w.variable(w.r.uniform(0.5, 2, 4)), f"1.7e{w.between(3, 7)}"
    t = w.fixed(np.arange(10.0), "t")
    w.model.convex = w.chance(0.5)
    bump = (
        f"{x}[0] * np.exp(-{x}[1] * {t})" if not w.model.convex else f"{x}[0] * np.sin({t}) + {x}[1] * {t}**2"
    )
    data = w.fixed(np.round(w.at(f"{bump} + {x}[2] + {x}[3] * {t}")[0] + 0.05 * w.r.normal(size=10), 2), "b")
    text = f"{bump} + {x}[2] + {x}[3] * ({origin} + {t}) - {data}"
    misfit = affine(text) if w.model.convex else smooth(text)
    w.minimise(w.fill("im.sum_squares({u})", "cp.sum_squares({u})", u=misfit), needed=True)
    w.model.start = {x: w.model.unknowns[0].planted * [1, 1, 0, 0]}


@RECIPES.add(0.6)
def geometric(w: Writer) -> None:
    """It is convex in the logarithms only, so the judge takes it as any smooth model."""
    x, w.model.convex = w.variable(w.r.uniform(0.5, 2, n := w.between(2, 4)), ", pos=True"), False
    w.at_least(affine(x), "0", declared=True, needed=True, domain=True)

    def monomial() -> str:
        powers = (
            f"{x}[{i}]**{w.pick([-2, -1, -0.5, 0.3, 1, 2])}" for i in w.r.permutation(n)[: w.between(1, n)]
        )
        return " * ".join([w.uniform(0.3, 2), *powers])

    def posynomial() -> Text:
        return smooth(" + ".join(monomial() for _ in range(w.between(1, 3))))

    w.minimise(posynomial())
    w.minimise(smooth(f"np.sum({w.uniform(0.3, 2, n)} * {x}) + np.sum(1 / {x})"), needed=True)
    for _ in range(w.between(0, 2)):
        w.at_most(posynomial())


@RECIPES.add(0.2)
def pole(w: Writer) -> None:
    """There is no minimiser, though there may be a stationary point away from the pole."""
    x = w.variable(w.r.uniform(0.05, 0.25))
    w.declare(x, "0", "20")
    spellings = "1 / ({u} - {c}) | -1 / ({u} - {c})**2 | {u} / ({u} - {c}) | 1 / (np.exp({u}) - 1 - {c})"
    w.minimise(w.fill(spellings, u=affine(x)), convex=False, needed=True)
    w.model.expected, w.model.start = "anything", {x: w.model.unknowns[0].planted}


@RECIPES.add(0.6)
def contradiction(w: Writer) -> None:
    convex_model(w)
    u = linear.argument(w)
    bound = w.level(f"im.norm2({u.ours})")
    w.require(w.fill("im.norm2({u}) | im.norm_inf({u})", "cp.norm2({u})", u=u), "<=", bound, needed=True)
    w.at_least(affine(f"{u.ours}[0]"), f"{bound} + {w.pick([0.01, 0.1, 1])}", needed=True)
    w.model.expected = "infeasible"


@RECIPES.add(0.4)
def ray(w: Writer) -> None:
    convex_model(w)
    u = linear.argument(w, 1)
    t = w.variable(w.at(u.ours).max() + 1)
    w.require(u, "<=", affine(t))
    w.minimise(w.fill("-{u} | 0.5 * abs({u}) - {u} | np.exp(-{u}) - {u}", u=affine(t)), needed=True)
    w.model.expected = "unbounded"
