"""An upgrade of PyTorch or Numba has one file to check."""

import ast

import pytest
import torch
from helpers import ROOT, finish, launch

HOME = ROOT / "cfbeam" / "_numerics" / "private.py"
# Attributes that give away a tensor, a module or a Numba function, whatever the variable is called.
ATTRIBUTES = {*dir(torch.Tensor), *dir(torch.nn.Module()), "_cache"}


def is_underscored(name):
    return name.startswith("_") and not name.endswith("__")


def is_private_path(path):
    library, *parts = path.split(".")
    if library not in ("torch", "numba"):
        return False
    return path.startswith("numba.core") or any(is_underscored(part) for part in parts)


def private_uses(source):
    found = []
    for node in ast.walk(ast.parse(source)):
        paths = []
        if isinstance(node, ast.Import):
            paths = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            paths = [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Attribute):
            paths = [ast.unparse(node)]
            is_own = ast.unparse(node.value) == "self"
            if is_underscored(node.attr) and node.attr in ATTRIBUTES and not is_own:
                found.append(node.attr)
        found += [path for path in paths if is_private_path(path)]
    return found


@pytest.mark.parametrize(
    "source",
    [
        "import torch._dynamo",
        "from torch._C import _functorch",
        "from torch.nn.utils.stateless import _reparametrize_module",
        "from numba.core import cgutils",
        "torch.autograd.forward_ad._current_level",
        "tensor._version",
        "module._forward_hooks",
    ],
)
def test_a_private_use_is_recognised(source):
    assert private_uses(source)


def test_private_calls_live_in_one_file():
    uses = {path: private_uses(path.read_text(encoding="utf-8")) for path in ROOT.glob("cfbeam/**/*.py")}
    assert uses.pop(HOME)
    assert {path: found for path, found in uses.items() if found} == {}


def test_importing_cfbeam_does_not_load_numba():
    assert finish(launch("-c", "import sys, cfbeam; print('numba' in sys.modules)")).strip() == "False"
