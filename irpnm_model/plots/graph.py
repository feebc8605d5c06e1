"""The graph of an expression or a problem."""

from __future__ import annotations

from collections import deque
from typing import Any

from irpnm_atoms.errors import ModelError
from irpnm_model.language.constraints import Constraint
from irpnm_model.language.leaves import Parameter, Variable
from irpnm_model.language.node import Node
from irpnm_model.language.terms import Atom
from irpnm_model.plots.figure import new_axes

_MAX_NODES = 60
_COLOURS = {Variable: "#a6d8a8", Parameter: "#ffe08a", Atom: "#a9cdf0", Constraint: "#f5b7b1"}


def plot_graph(model: Any, ax: Any = None) -> Any:
    """Draw the graph of an expression, a constraint or a problem, and return the Matplotlib axes.

    Variables are green, parameters yellow, atoms blue and constraints red. A shared subexpression is drawn
    once, and a large model is cut off some way below its top.
    """
    import networkx as nx

    roots = [model.objective, *model.constraints] if hasattr(model, "objective") else [model]
    if not isinstance(roots[0], Node):
        raise ModelError(f"plot_graph needs an expression or a problem, not a {type(model).__name__}.")
    graph = _graph(roots[:_MAX_NODES])
    layers = list(nx.topological_generations(graph))
    width = max(map(len, layers))
    places: dict[int, tuple[float, float]] = {}
    for depth, layer in enumerate(layers):
        # Each node goes below its parents, which keeps edges from crossing.
        parents = {key: [places[parent][0] for parent in graph.predecessors(key)] or [0] for key in layer}
        layer.sort(key=lambda key, parents=parents: sum(parents[key]) / len(parents[key]))
        places |= {key: ((rank + 0.5) / len(layer), -depth) for rank, key in enumerate(layer)}

    ax = new_axes(size=(max(5, 1.5 * width), 0.75 * len(layers) + 0.3)) if ax is None else ax
    for ends in graph.edges:
        ax.plot(*zip(*(places[key] for key in ends), strict=True), color="0.6", linewidth=1)
    for key, (x, y) in places.items():
        box = {"boxstyle": "round", "facecolor": graph.nodes[key]["colour"], "edgecolor": "0.4"}
        ax.text(x, y, graph.nodes[key]["label"], ha="center", va="center", bbox=box, parse_math=False)
    ax.set(xlim=(0, 1), ylim=(0.5 - len(layers), 0.5))
    ax.set_axis_off()
    return ax


def _graph(roots: list[Node]) -> Any:
    import networkx as nx

    graph, waiting = nx.DiGraph(), deque(roots)
    graph.add_nodes_from(map(id, roots))
    while waiting:
        node = waiting.popleft()
        label, children = _label(node), _children(node)
        shown = children[: max(0, _MAX_NODES - len(graph))]
        colour = next((colour for kind, colour in _COLOURS.items() if isinstance(node, kind)), "white")
        graph.add_node(id(node), label=label + " …" * (len(shown) < len(children)), colour=colour)
        for child in shown:
            if id(child) not in graph:
                waiting.append(child)
            graph.add_edge(id(node), id(child))
    return graph


def _label(node: Node) -> str:
    if isinstance(node, Atom):
        return node.name
    text = "".join(piece for piece in node._pieces(False) if isinstance(piece, str))
    return (text.replace("()", "").strip() if node._args else text)[:24]


def _children(node: Node) -> list[Node]:
    """A chain of additions is one node."""
    if not node._args or _label(node) != "+":
        return list(node._args)
    terms, waiting = [], list(node._args)
    while waiting:
        term = waiting.pop()
        if term._args and _label(term) == "+":
            waiting += term._args
        else:
            terms.append(term)
    return terms[::-1]
