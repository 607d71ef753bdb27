"""The package's layers import downwards only, and its numerical core stays in torch, on its input's device."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "memip_torch"
# From the bottom up. A part may import itself and the layers below it, but not its neighbours.
LAYERS = [
    {"errors", "_progress"},
    {"_checks"},
    {"_arrays"},
    {"events"},
    {"_text"},
    {"model"},
    {"optim", "simulation"},
    {"estimation"},
    {"io", "baselines"},
    {"analysis"},
    {"report"},
    {"__init__"},
    {"training"},
]
HEIGHT = {part: height for height, layer in enumerate(LAYERS) for part in layer}
# The one exception: the report's public names are in `analysis`, which loads them only when they are asked for.
RE_EXPORTS = {"memip_torch/analysis/__init__.py", "memip_torch/analysis/plots.py"}
HEAVY = {"pytorch_lightning", "lightning", "hydra", "omegaconf", "polars", "pandas", "pyarrow", "matplotlib"}


def imports(source, package):
    """The dotted name of all that is imported anywhere in `source`, inside functions too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def wrong_way(source, part, package="memip_torch"):
    found = []
    for name in imports(source, package):
        top, other = [*name.split("."), ""][:2]
        other = other if other in HEIGHT else "__init__"
        # The optimisers know nothing of Hawkes processes.
        limit = HEIGHT["_arrays" if part == "optim" else part]
        if top == "memip_torch" and other != part and HEIGHT[other] >= limit:
            found.append(name)
    return found


def leaves_the_device(source):
    found = [name for name in imports(source, "memip_torch") if name.split(".")[0] in ("numpy", "scipy")]
    attributes = (node.attr for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Attribute))
    return found + [name for name in attributes if name in ("cpu", "numpy", "from_numpy")]


def sources(part):
    paths = [*(PACKAGE / part).rglob("*.py"), *PACKAGE.glob(f"{part}.py")]
    assert paths, f"There is no {part}."
    return {path.relative_to(ROOT): path.read_text(encoding="utf-8") for path in paths}


def test_every_part_has_its_layer():
    assert {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")} == set(HEIGHT)


@pytest.mark.parametrize("part", sorted(HEIGHT))
def test_imports_point_downwards(part):
    found = {path: wrong_way(source, part, ".".join(path.parent.parts)) for path, source in sources(part).items()}
    for path in map(Path, RE_EXPORTS):
        found[path] = [name for name in found.get(path, []) if not name.startswith("memip_torch.report.")]
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize("part", ["model", "optim", "estimation"])
def test_the_numerical_core_uses_neither_numpy_nor_scipy_nor_the_host(part):
    assert {path: names for path, source in sources(part).items() if (names := leaves_the_device(source))} == {}


def test_the_checks_see_what_they_are_meant_to():
    assert wrong_way("def f():\n from ..io import read", "model", "memip_torch.model") == ["memip_torch.io.read"]
    assert wrong_way("from memip_torch import baselines, fit", "io") == ["memip_torch.baselines", "memip_torch.fit"]
    assert wrong_way("import memip_torch.events", "optim") == ["memip_torch.events"]
    assert leaves_the_device("from scipy import linalg\nx.cpu()") == ["scipy.linalg", "cpu"]


def test_a_look_at_the_data_does_not_wait_for_lightning():
    seen, waiting = set(), ["memip_torch.training.cli", "memip_torch.training.look"]
    while waiting:
        module = waiting.pop()
        path = ROOT.joinpath(*module.split(".")).with_suffix(".py")
        if module not in seen and module.startswith("memip_torch.training.") and path.is_file():
            top = [ast.unparse(node) for node in ast.parse(path.read_bytes()).body if hasattr(node, "names")]
            names = list(imports("\n".join(top), "memip_torch.training"))
            waiting += [*names, *(name.rpartition(".")[0] for name in names)]
        seen.add(module)
    assert "hydra" in seen
    assert "pytorch_lightning" not in seen


def test_importing_the_package_loads_no_toolkit_table_library_or_plotting():
    command = [sys.executable, "-c", "import sys, memip_torch; print(*sys.modules)"]
    loaded = set(subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout.split())
    assert "torch" in loaded
    assert not loaded & HEAVY
