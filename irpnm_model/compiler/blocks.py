"""Finds the parts of a model that share no variable, so that they can be solved apart."""

from __future__ import annotations

from irpnm_model.compiler.compilation import Compilation
from irpnm_model.compiler.model import Model
from irpnm_model.language.expression import Expression, leaves
from irpnm_model.language.leaves import Variable
from irpnm_model.language.node import postorder

MOST_BLOCKS = 16  # beyond this, a solve's fixed cost outweighs the gain, and blocks are bundled


def whole(model: Model) -> Compilation:
    return Compilation(model, model.variables, range(len(model.objective.summands)), model.requirements)


def independent_blocks(model: Model) -> list[Compilation]:
    """Empty if the model is one block."""
    summands = model.objective.summands
    roots = summands + [requirement.body for requirement in model.requirements]
    if len(model.variables) == 1 or any(_holds_all(root, model) for root in roots[:2]):
        return []  # the usual case, which need not wait for NetworkX
    import networkx

    graph = networkx.Graph()
    graph.add_nodes_from(_key(variable) for variable in model.variables)
    nodes = postorder(roots, _varying_children)
    graph.add_edges_from((_key(node), _key(child)) for node in nodes for child in _varying_children(node))
    # The parts of one constraint stay together, since they share its dual value.
    graph.add_edges_from(
        (_key(r.body), id(r.owner)) for r in model.requirements if r.owner is not None and r.body._varies
    )
    components = list(networkx.connected_components(graph))
    if len(components) == 1:
        return []
    count = min(len(components), MOST_BLOCKS)
    block_of = {key: number % count for number, component in enumerate(components) for key in component}
    return [
        Compilation(
            model,
            [variable for variable in model.variables if block_of[_key(variable)] == block],
            [i for i, summand in enumerate(summands) if block_of.get(_key(summand), 0) == block],
            [r for r in model.requirements if block_of.get(_key(r.body), 0) == block],
        )
        for block in range(count)
    ]


def _key(node: Expression) -> int:
    return -node.id if isinstance(node, Variable) else id(node)


def _varying_children(node: Expression) -> list[Expression]:
    return [arg for arg in node._args if arg._varies]


def _holds_all(root: Expression, model: Model) -> bool:
    return sum(isinstance(leaf, Variable) for leaf in leaves([root])) == len(model.variables)
