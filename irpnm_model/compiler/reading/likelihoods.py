"""Joins a log-partition function and its linear term into the likelihood that has an atom of its own."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from irpnm_atoms.arrays import Array
from irpnm_atoms.smooth.log_sum_exp import LogSumExp
from irpnm_atoms.smooth.logistic import Logistic
from irpnm_atoms.smooth.poisson import Poisson
from irpnm_model.catalogue import smooth
from irpnm_model.compiler.reading.data import equals, spread, stored, uniform, unscaled
from irpnm_model.compiler.reading.expansion import Summand, Weight, expand
from irpnm_model.compiler.reading.facts import Facts, Memo, varying
from irpnm_model.language.expression import Expression
from irpnm_model.language.terms import Atom

_ROUNDING = 1e-12


def _partition(summand: Summand) -> tuple[float, Expression, Array] | None:
    """(±1, z, weights) for a positive sum of exp, softplus or logsumexp of ±z with plain numbers."""
    (entries, factor), node = summand
    if not isinstance(node, Atom) or node.kind not in (Poisson, Logistic, LogSumExp) or node._fixed is None:
        return None
    if node.argument._nonaffine or not (equals(factor, 1) and isinstance(entries, float) and entries > 0):
        return None
    if node.kind is Poisson and np.any(stored(node.constants["y"])):
        return None
    sign, core = unscaled(node.argument)
    if not (equals(sign, -1) and core.shape == node.argument.shape and node.kind is not LogSumExp):
        sign, core = 1.0, node.argument
    weights = stored(node.constants["weights"]) if "weights" in node.constants else 1.0
    return sign, core, entries * np.asarray(weights)


def _likelihood(
    kind: type, z: Expression, parts: Sequence[tuple[float, Array]], slopes: Array
) -> Atom | None:
    """The atom for the parts plus ⟨slopes, z⟩."""
    total = np.asarray(sum(weights for _, weights in parts))
    signs, counted = {sign for sign, _ in parts}, total > 0

    def weights(values: Array) -> Array | None:
        return None if equals(uniform(values), 1) else uniform(values)

    if kind is Poisson and signs == {-1}:
        fits = np.all(slopes > 0) and np.all(counted)
        return smooth.gamma(z, total / slopes, weights(slopes)) if fits else None
    if kind is LogSumExp:
        total, counted = total[..., None], counted[..., None]
    # softplus(−z) is softplus(z) − z.
    pull = sum(w for sign, w in parts if sign < 0) - slopes
    y = pull / np.where(counted, total, 1.0)
    if not pull.any() or np.any(~counted & (pull != 0)):
        return None
    if kind is Poisson:
        return smooth.poisson(z, y, weights(total)) if signs == {1} and np.all(y >= 0) else None
    labels = np.round(y)
    if np.abs(y - labels).max() > _ROUNDING or labels.min() < 0 or labels.max() > 1:
        return None
    if kind is Logistic:
        return smooth.logistic_loss(z, labels, weights(total))
    single = np.all(labels.sum(axis=-1) == counted[..., 0])
    return smooth.softmax_loss(z, labels.argmax(axis=-1), weights(total[..., 0])) if single else None


def join_likelihoods(summands: list[Summand], facts: Facts) -> list[Summand]:
    groups: dict[tuple[type, int], tuple[Expression, list[tuple[float, Array]], list[Summand]]] = {}
    for summand in summands:
        if (found := _partition(summand)) is not None:
            sign, z, weights = found
            group = groups.setdefault((summand.node.kind, facts.key(z)), (z, [], []))  # type: ignore[attr-defined]
            group[1].append((sign, weights))
            group[2].append(summand)
    if not groups:
        return summands
    wanted = {key for _, key in groups}
    leads: Memo[bool] = Memo(
        lambda node: facts.key(node) in wanted or any(map(leads, varying(node))), varying
    )
    linear = [s for s in summands if s.node._varies and not s.node._nonaffine and leads(s.node)]
    opened = expand(linear, lambda node: facts.key(node) not in wanted and leads(node), facts)
    slopes: dict[int, list[Summand]] = {}
    for summand in opened:
        if equals(summand.weight.factor, 1) and not isinstance(summand.weight.entries, Expression):
            slopes.setdefault(facts.key(summand.node), []).append(summand)
    joined, used = [], set(map(id, linear))
    for (kind, key), (z, parts, members) in groups.items():
        slope = spread(sum(s.weight.entries for s in slopes.get(key, ())) + 0.0, z.shape)
        if (term := _likelihood(kind, z, parts, np.asarray(slope))) is not None:
            joined.append(Summand(Weight(), term))
            used.update(map(id, members + slopes.pop(key, [])))
    return [s for s in summands + opened if id(s) not in used] + joined if joined else summands
