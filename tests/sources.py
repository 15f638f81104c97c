"""Reading the package's source for what crosses a boundary. A package is {module: text}."""

import ast
import importlib.util
from pathlib import Path


def read(package):
    root = Path(package.__file__).parent
    return {
        ".".join(path.relative_to(root.parent).with_suffix("").parts): path.read_text()
        for path in sorted(root.rglob("*.py"))
    }


def _imports(module, tree):
    """Each import at any depth: its node, the name that it binds, and the full dotted path."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((node, alias.asname or alias.name, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            relative = "." * node.level + (node.module or "")
            source = importlib.util.resolve_name(relative, module.rpartition(".")[0])
            yield from ((node, a.asname or a.name, f"{source}.{a.name}") for a in node.names)


def upward_imports(package, layers):
    """Imports from a later layer. The top of the package, with its public names, is the last."""
    order, found = [*layers, "__init__"], []
    for module, text in package.items():
        tree, (top, own, *_) = ast.parse(text), module.split(".")
        guards = [n for n in tree.body if isinstance(n, ast.If)]
        typing = [n for g in guards if ast.unparse(g.test) == "TYPE_CHECKING" for n in g.body]
        for node, _, path in _imports(module, tree):
            first, used, *_ = *path.split("."), "__init__"
            if first == top and used not in order[: order.index(own) + 1] and own != "__init__":
                found.append((module, path, "annotation" if node in typing else "run time"))
    return found
