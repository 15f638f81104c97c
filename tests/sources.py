"""Reading the package's source for what crosses a boundary. A package is {module: text}."""

import ast
import functools
import importlib.util
from pathlib import Path

# The language's own: a namedtuple's methods, and os._exit.
STANDARD = {"_asdict", "_field_defaults", "_fields", "_make", "_replace", "_exit"}
BY_NAME = {"getattr", "setattr", "hasattr", "delattr", "attrgetter", "methodcaller"}
_parse = functools.cache(ast.parse)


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

    def rank(path):
        places = (i for i, layer in enumerate(layers) if f"{path}.".startswith(f"{layer}."))
        return next(places, len(layers))

    found = []
    for module, text in package.items():
        tree, (top, _, own) = _parse(text), module.partition(".")
        guards = [n for n in tree.body if isinstance(n, ast.If)]
        typing = [n for g in guards if ast.unparse(g.test) == "TYPE_CHECKING" for n in g.body]
        assert own.endswith("__init__") or rank(own) < len(layers), f"{module} is in no layer"
        for node, _, path in _imports(module, tree):
            first, _, used = path.partition(".")
            if first == top and rank(used) > rank(own):
                found.append((module, path, "annotation" if node in typing else "run time"))
    return found


def _private(name):
    return name.startswith("_") and not name.endswith("__") and name not in {"_", *STANDARD}


def _members(cls):
    """The private names that a class defines: in its body, or by assigning to `self`."""
    names = {node.name for node in cls.body if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    assignments = [node for node in cls.body if isinstance(node, ast.Assign | ast.AnnAssign)]
    for node in (part for each in assignments for part in ast.walk(each)):
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
    for node in ast.walk(cls):
        match node:
            case ast.Attribute(value=ast.Name(id="self"), ctx=ast.Store()):
                names.add(node.attr)
    return set(filter(_private, names))


def _is_namespace(node):
    return ast.unparse(node).startswith("vars(") or ast.unparse(node).endswith(".__dict__")


def _attributes(tree):
    """The name of every attribute that is used, whether after a dot or as text."""
    for node in ast.walk(tree):
        texts = []
        match node:
            case ast.Attribute():
                yield node.attr
            case ast.Subscript() if _is_namespace(node.value):
                texts = [node.slice]
            case ast.Call(func=ast.Attribute(value=holder)) if _is_namespace(holder):
                texts = node.args[:1]
            case ast.Call() if ast.unparse(node.func).rpartition(".")[2] in BY_NAME:
                texts = node.args[:2]
        for text in texts:
            if isinstance(text, ast.Constant):
                yield from str(text.value).split(".")


def trespasses(package):
    """(module, name) for each private name that a module uses, imports or overrides, of another.

    Types are not inferred: an attribute is a module's own if one of its classes defines that name.
    """
    trees = {module: _parse(text) for module, text in package.items()}
    classes, found = {}, set()
    for module, tree in trees.items():
        imported, own = {name: path for _, name, path in _imports(module, tree)}, set()
        for cls in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
            bases = [ast.unparse(base).partition(".") for base in cls.bases]
            paths = [
                imported.get(head, f"{module}.{head}") + dot + rest for head, dot, rest in bases
            ]
            classes[f"{module}.{cls.name}"] = module, _members(cls), paths
            own |= _members(cls)
        found |= {
            (module, name) for name in _attributes(tree) if _private(name) and name not in own
        }
        for parts in (path.split(".") for path in imported.values()):
            for i in (i for i, part in enumerate(parts) if _private(part)):
                # A private subpackage, such as nsgp._ext, belongs to all of its parent.
                inside = f"{module}.".startswith(".".join(parts[:i]) + ".")
                found |= set() if inside else {(module, parts[i])}

    def ancestors(paths):
        for base in (classes[path] for path in paths if path in classes):
            yield base
            yield from ancestors(base[2])

    for module, members, paths in classes.values():
        for home, inherited, _ in ancestors(paths):
            found |= {(module, name) for name in members & inherited if home != module}
    return sorted(found)
