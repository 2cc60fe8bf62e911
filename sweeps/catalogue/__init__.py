"""Holds the models and example specs that ship with the package."""

from dataclasses import dataclass
from pathlib import Path

from sweepax.errors import InputError, brief, suggestion


@dataclass(frozen=True)
class Catalogue:
    """Holds a folder of TOML files. The first line of each is a comment that sums it up."""

    folder: Path
    noun: str

    def names(self) -> list[str]:
        return sorted(file.stem for file in self.folder.glob("*.toml"))

    def path(self, name: str) -> Path:
        if name not in self.names():
            raise InputError(f"unknown {self.noun} {brief(name)}. {suggestion(name, self.names())}")
        return self.folder / f"{name}.toml"

    def text(self, name: str) -> str:
        return self.path(name).read_text(encoding="utf-8")

    def summary(self, name: str) -> str:
        return self.text(name).partition("\n")[0].removeprefix("# ")


MODELS = Catalogue(Path(__file__).parent / "models", "model")
EXAMPLES = Catalogue(Path(__file__).parent / "examples", "example")
