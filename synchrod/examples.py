"""The commented settings files, which a wheel carries too."""

from pathlib import Path

from synchrod.errors import UsageError
from synchrod.text import listing


def example_text(program: str, name: str | None) -> str:
    """Return a program's example settings of that name, or its main example if `name` is None."""
    package = Path(__file__).parent
    # A wheel has the files inside the package, and a clone has them beside it.
    folder = package / "config" if (package / "config").is_dir() else package.parent / "config"
    paths = {path.stem.removeprefix(program).lstrip("-"): path for path in folder.glob(f"{program}*.toml")}
    wanted = (name or "").lower()
    if wanted not in paths:
        raise UsageError(f'there is no example "{name}"; there are {listing(sorted(filter(None, paths)))}')
    return paths[wanted].read_text("utf-8")
