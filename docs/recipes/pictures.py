"""Draws each recipe's picture again, by the first commands on its page. Arguments name recipes."""

import re
import shlex
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

HERE = Path(__file__).parent


def draw(page: Path, folder: Path) -> None:
    text = page.read_text(encoding="utf-8")
    spec, commands = (re.findall(rf"```{kind}\n(.*?)```", text, re.S)[0] for kind in ("toml", "sh"))
    (folder / f"{page.stem}.toml").write_text(spec, encoding="utf-8")
    for kind, suffix in (("antimony", "ant"), ("csv", "csv")):
        for block in re.findall(rf"```{kind}\n(.*?)```", text, re.S):
            (folder / f"{page.stem}.{suffix}").write_text(block, encoding="utf-8")
    for command in commands.splitlines():
        subprocess.run([sys.executable, "-m", *shlex.split(command)], cwd=folder, check=True)
    with Image.open(folder / f"{page.stem}.png") as picture:  # a palette makes the file far smaller
        small = picture.convert("RGB").quantize(method=Image.Quantize.MEDIANCUT)
        small.save(page.with_suffix(".png"), optimize=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted({page.stem for page in HERE.glob("*.md")} - {"README"}):
        with TemporaryDirectory() as scratch:
            draw(HERE / f"{name}.md", Path(scratch))
