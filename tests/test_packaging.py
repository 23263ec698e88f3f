"""The layout, and installing from a wheel or a git URL."""

import ast
import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.helpers import ROOT, python

FOLDERS = ["filters", "mrope_env", "agents", "hardware"]
MAY_IMPORT = {
    "filters": {"filters"},
    "core": {"filters", "core"},
    "agents": {"filters", "core", "agents"},
    "hardware": {"filters", "core", "hardware"},
    "top": {"filters", "core", "agents", "hardware", "top"},
}
BASE = ("core", "settings", "status")
ROOMS = {
    "core": (),
    "guard": BASE,
    "ellipse": BASE,
    "quadrotor": (*BASE, "guard"),
    "psf": (*BASE, "ellipse"),
    "steering": (*BASE, "ellipse", "guard"),
}
# The folders of mrope_env/, from the bottom up. Each may import those before it, and filters/.
FLOORS = ["files", "config", "world", "physics", "tasks", "rendering", "simulation", "envs"]


def installed_paths():
    return {
        path: path.relative_to(ROOT).as_posix().replace(folder, f"mrope_env/{folder}", 1)
        if folder != "mrope_env"
        else path.relative_to(ROOT).as_posix()
        for folder in FOLDERS
        for path in (ROOT / folder).rglob("*.py")
    }


def layer(module):
    second = [*module.split("."), ""][1]
    return (
        "top"
        if second in ("cli", "experiments", "swarm", "__main__")
        else second
        if second in FOLDERS
        else "core"
    )


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, path
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_follow_the_layers():
    for path, installed in installed_paths().items():
        allowed = MAY_IMPORT[layer(installed.removesuffix(".py").replace("/", "."))]
        for name in imports_of(path):
            assert not name.startswith("mrope_env") or layer(name) in allowed, (path, name)


def check_imports(folder, depth, allowed):
    """Check which of our packages a folder imports, by the name at some depth of their paths."""
    paths = list(folder.rglob("*.py"))
    assert len(paths) > 1
    for path in paths:
        used = {name.split(".")[depth] for name in imports_of(path) if name.startswith("mrope_env")}
        assert used <= allowed, path


@pytest.mark.parametrize("room", ROOMS)
def test_imports_follow_the_rooms_of_the_filter(room):
    check_imports(ROOT / "filters" / room, 2, {room, *ROOMS[room]})


@pytest.mark.parametrize("folder", FLOORS)
def test_no_folder_imports_upwards(folder):
    check_imports(ROOT / "mrope_env" / folder, 1, {"filters", *FLOORS[: FLOORS.index(folder) + 1]})


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clone")
    for name in FOLDERS:
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], [*author, "commit", "-m", "Copy the sources"]):
        subprocess.run(["git", *command], cwd=folder, check=True, capture_output=True)
    return folder


@pytest.mark.parametrize(
    ("source", "afresh"),
    [("wheel", False), ("git", False), pytest.param("wheel", True, marks=pytest.mark.long)],
)
def test_an_install_runs_beside_a_users_own_agents_package(source, afresh, clone, tmp_path):
    requirement, site, work = f"git+file://{clone}", tmp_path / "site", tmp_path / "work"
    if source == "wheel":
        built = python(
            "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, clone, cwd=tmp_path
        )
        assert built.returncode == 0, built.stderr
        (requirement,) = tmp_path.glob("*.whl")
        names = zipfile.ZipFile(requirement).namelist()
        assert {name for name in names if name.endswith(".py")} == set(installed_paths().values())
    options = ["--no-deps", "--no-build-isolation", "--no-index", "--target", site]
    installed = python("-m", "pip", "install", *options, requirement, cwd=tmp_path)
    assert installed.returncode == 0, installed.stderr
    (work / "agents").mkdir(parents=True)
    (work / "agents" / "__init__.py").write_text(
        "import mrope_env.filters, mrope_env.agents\n"
        "for module in (mrope_env.filters, mrope_env.agents):\n"
        f"    assert module.__file__.startswith({str(site)!r})\n"
        "def hover(observations): return dict.fromkeys(observations, (0, 0))\n"
    )
    arguments = ["run", "--mode", "guard", "--policy", "agents:hover", "--max-cycles", "5"]
    for path, name in () if afresh else installed_paths().items():  # lend it the kernels
        shutil.copystat(path, site / name)
        (site / name).with_name("__pycache__").mkdir(exist_ok=True)
        for cached in path.parent.glob(f"__pycache__/{path.stem}.*.nb?"):
            shutil.copy(cached, (site / name).with_name("__pycache__"))
    assert {path.relative_to(site).as_posix() for path in site.glob("mrope_env/**/*.py")} == set(
        installed_paths().values()
    )
    result = subprocess.run(
        [sys.executable, site / "bin" / "mrope", *arguments, "--no-picture", "--json"],
        cwd=work,
        env=os.environ | {"PYTHONPATH": str(site)},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout)["success"]
    assert result.stderr.count("Compiling") == afresh
