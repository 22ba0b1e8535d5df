"""Precompile the headers of Firedrake's kernels into a folder, and print the compiler flags that use them.

GCC otherwise spends most of its time on a small kernel in reading petsc.h. Other compilers get no flags.
"""

import shlex
import subprocess
import sys
from pathlib import Path

import petsctools
from pyop2.compilation import LinuxGnuCompiler, sniff_compiler


def flags(folder: Path) -> list[str]:
    compiler = sniff_compiler(petsctools.get_petscvariables()["CC"])()
    if not isinstance(compiler, LinuxGnuCompiler):
        return []
    folder.mkdir(parents=True, exist_ok=True)
    header = folder / "kernel.h"
    header.write_text("#include <complex.h>\n#include <math.h>\n#include <petsc.h>\n")
    includes = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
    subprocess.run([compiler.cc, *compiler.cflags, *includes, "-c", header, "-o", f"{header}.gch"], check=True)
    return [*includes, "-include", str(header)]


if __name__ == "__main__":
    print(shlex.join(flags(Path(sys.argv[1]))))
