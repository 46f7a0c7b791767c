"""Draw the manual's pictures, by running the code that they show."""

import os
import re
import runpy
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

_DOCS = Path(__file__).resolve().parents[1] / "docs"
_FROM_RUNS = {  # the system, its figure, and that figure's name in the manual
    "cartpole": ("animation.gif", "cartpole.gif"),
    "pendulum_limited": ("value_and_policy.png", "value_and_policy.png"),
}


def main() -> None:
    for system, (figure, name) in _FROM_RUNS.items():
        with tempfile.TemporaryDirectory() as run:
            command = [sys.executable, "-m", "torch_fbsde", f"system={system}", f"output_dir={run}"]
            subprocess.run(command, check=True)
            shutil.copy(Path(run, "figures", figure), _DOCS / name)
    (folder := _DOCS / "pictures").mkdir(exist_ok=True)
    os.chdir(folder)
    for link in re.findall(r"\]\((\.\./examples/.*?)\)", (_DOCS / "gallery.md").read_text("utf-8")):
        path = _DOCS / link
        runpy.run_path(str(next(path.glob("*.py")) if path.is_dir() else path))
    blocks = re.findall(
        r"```python\n(.*?)```", (_DOCS / "tutorial.md").read_text("utf-8"), re.DOTALL
    )
    exec("\n".join(blocks), {"__name__": "tutorial"})
    for controller in folder.glob("*.safetensors"):
        controller.unlink()


if __name__ == "__main__":
    main()
