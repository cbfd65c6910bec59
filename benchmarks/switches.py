"""A switch on every threshold in the source, put there as the modules are imported.

A *veto* is a comparison with a constant. Switched off, it always gives its usual answer. A *cap*
is a `min`, `max` or `clip` by a constant. Switched off, it lets the value through. Checks of
input, the ends of loops, compiled code and the rule for rivals itself get no switch.
"""

import ast
import sys
from collections import Counter
from importlib.abc import MetaPathFinder
from importlib.machinery import PathFinder, SourceFileLoader

import numpy as np

SITES: dict[str, str] = {}
"""Each switch, as "module.function: source", and whether it is a "veto" or a "cap"."""
ANSWERS: Counter[tuple[str, bool]] = Counter()
"""How often each veto gave each answer, and each cap did or did not act."""
OFF: dict[str, bool] = {}
"""The switches that are off, with their usual answers."""

_THE_RULE = {"DECISIVE", "LEVEL", "MISFIT_LEVEL", "THREADS"}
_CAPS = {"min", "max", "minimum", "maximum", "clip"}


def veto(site, answer):
    if site in OFF:
        return (answer | True) if OFF[site] else (answer & False)
    yes = np.count_nonzero(answer) / max(np.size(answer), 1)
    ANSWERS[site, True] += yes
    ANSWERS[site, False] += (1 - yes) * bool(np.size(answer))
    return answer


def cap(site, value, capped):
    if site in OFF:
        return value
    ANSWERS[site, bool(np.any(value != capped))] += 1
    return capped


def is_constant(node):
    """A named constant, or a bare number that is no mere guard against rounding."""
    if isinstance(node, ast.Name):
        return node.id.lstrip("_").isupper() and node.id not in _THE_RULE
    number = node.value if isinstance(node, ast.Constant) else None
    return (type(number) is float and number >= 0.01 and number not in (0.5, 1)) or (
        type(number) is int and number > 4
    )


def has_constant(node):
    """Whether one is a term or a factor of the expression."""
    if isinstance(node, ast.BinOp):
        return has_constant(node.left) or has_constant(node.right)
    return has_constant(node.operand) if isinstance(node, ast.UnaryOp) else is_constant(node)


class Wiring(ast.NodeTransformer):
    """Wraps the thresholds of one module."""

    def __init__(self, module):
        self.module, self.function = module.removeprefix("unpaired."), None

    def visit_FunctionDef(self, node):
        if {"compiled", "inlined"} & set(map(ast.unparse, node.decorator_list)):
            return node
        outer, self.function = self.function, self.function or node.name
        node.body, self.function = [self.visit(line) for line in node.body], outer
        return node

    def visit_If(self, node):
        return node if isinstance(node.body[-1], ast.Raise) else self.generic_visit(node)

    def visit_While(self, node):
        node.body = [self.visit(line) for line in node.body]
        return node

    def visit_Compare(self, node):
        text, sides = ast.unparse(node), [node.left, *node.comparators]
        ordering = isinstance(node.ops[0], ast.Lt | ast.LtE | ast.Gt | ast.GtE)
        wanted = self.function and ordering and any(map(has_constant, sides))
        self.generic_visit(node)
        return self.wrapped("veto", text, "{}", node) if wanted else node

    def visit_Call(self, node):
        text, name = ast.unparse(node), ast.unparse(node.func)
        method = name.endswith(".clip") and name != "np.clip"
        parts = [node.func.value, *node.args] if method else node.args
        values = [k for k, part in enumerate(parts) if not has_constant(part)]
        named = name.removeprefix("np.") in _CAPS or method
        plain = not (node.keywords or any(isinstance(part, ast.Starred) for part in parts))
        wanted = self.function and named and plain and 0 < len(values) < len(parts)
        self.generic_visit(node)
        if not wanted or isinstance(parts[values[0]], ast.Constant):
            return node
        parts = [node.func.value, *node.args] if method else list(node.args)
        value, parts[values[0]] = parts[values[0]], ast.Name("value_")
        call = f"{'np.clip' if method else name}({', '.join(map(ast.unparse, parts))})"
        return self.wrapped("cap", text, "value_, " + call, value)

    def wrapped(self, kind, text, arguments, value):
        site = f"{self.module}.{self.function}: {text}"
        SITES[site] = kind
        call = f"switches_.{kind}({site!r}, {arguments.replace('{}', 'value_')})"
        return ast.Call(ast.parse(f"lambda value_: {call}", mode="eval").body, [value], [])


class Loader(SourceFileLoader):
    def get_code(self, fullname):
        tree = Wiring(fullname).visit(ast.parse(self.get_source(fullname)))
        return compile(ast.fix_missing_locations(tree), self.path, "exec")

    def exec_module(self, module):
        module.switches_ = sys.modules[__name__]
        super().exec_module(module)


class Finder(MetaPathFinder):
    """Put one first in `sys.meta_path`, before these folders of the package are imported."""

    def __init__(self, folders):
        self.prefixes = tuple(f"unpaired.{folder}." for folder in folders)

    def find_spec(self, name, path, target=None):
        spec = PathFinder.find_spec(name, path) if name.startswith(self.prefixes) else None
        if spec:
            spec.loader = Loader(name, spec.origin)
        return spec
