import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [
    path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in path.read_text("utf-8")
]


def test_import_loads_nothing_heavy():
    heavy = {"cupy", "numba", "dask", "matplotlib", "scipy", "h5py", "torch"}
    code = f"import sys, tomogpu; print(*{heavy} & set(sys.modules))"
    assert not subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip()


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_the_examples_in_the_docs_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(block, names)
    assert "tg" in names


@pytest.mark.parametrize("name", sorted(path.name for path in ROOT.glob("examples/*.py")))
@pytest.mark.long
def test_the_example_scripts_run(name, tmp_path):
    if "import torch" in (ROOT / "examples" / name).read_text("utf-8"):
        pytest.importorskip("torch")
    done = subprocess.run([sys.executable, ROOT / "examples" / name], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "The volume is (" in done.stdout
