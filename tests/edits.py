"""Changing a saved fit, as anyone with h5py can."""

import json

import numpy as np


def replace(file, name, data=None, **options):
    del file[name]
    return file.create_dataset(name, data=data, **options)


def read_json(file, group):
    return json.loads(file[f"{group}/json"][...].tobytes())


def write_json(file, group, tree):
    text = tree if isinstance(tree, str) else json.dumps(tree)
    replace(file, f"{group}/json", np.frombuffer(text.encode(), np.uint8))


def place(tree, path):
    """The container and key of what `path` names. It steps through the encoding of dicts."""
    holder, key = [tree], 0
    for step in path:
        node = holder[key]
        if isinstance(node, dict) and "dict" in node:
            holder, key = next(pair for pair in node["dict"] if pair[0] == step), 1
        else:
            holder, key = (
                node["tuple"] if isinstance(node, dict) and "tuple" in node else node,
                step,
            )
    return holder, key


def change(file, group, path, new):
    """Put `new` at `path`; if it is a function, put its result for the array there."""
    holder, key = place(tree := read_json(file, group), path)
    if callable(new):
        name = f"{group}/{holder[key]['array']}"
        replace(file, name, new(file[name][...]))
    else:
        holder[key] = new
        write_json(file, group, tree)
