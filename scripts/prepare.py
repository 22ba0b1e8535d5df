"""Install what this checkout needs into the running environment, with the extras named on the command line.

The package itself is not installed: a shared environment would then run whichever checkout came first.
"""

import configparser
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path

from hdsa_fe.cli.install import PINS, InstallError, cache_directory, install_firedrake


def numbers(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", version)]


def is_installed(requirement: str) -> bool:
    """Tell whether a package is there, in at least the version that follows any >=."""
    name, _, oldest = requirement.partition(">=")
    try:
        version = metadata.version(re.split(r"[<>=]", name)[0])
    except metadata.PackageNotFoundError:
        return False
    return numbers(version) >= numbers(oldest.partition(",")[0])


def main() -> None:
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).parents[1] / "setup.cfg")
    lists = [setup["options"]["install_requires"], *(setup["options.extras_require"][extra] for extra in sys.argv[1:])]
    if not all(map(is_installed, ["firedrake", "slepc4py"])):
        install_firedrake()
    if missing := [requirement for text in lists for requirement in text.split() if not is_installed(requirement)]:
        print("Installing from PyPI:", *missing, flush=True)
        # Someone else's environment keeps the versions that it has.
        pins = ["--constraint", PINS] if Path(sys.prefix) == cache_directory() / "environment" else []
        if subprocess.run([sys.executable, "-m", "pip", "install", "--quiet", *pins, *missing]).returncode:
            raise InstallError("pip failed; run again to resume")


if __name__ == "__main__":
    try:
        main()
    except InstallError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("interrupted; run again to resume")
