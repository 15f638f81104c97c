"""Build the extensions. NSGP_OPENMP=0 leaves OpenMP out; NSGP_SANITIZE=1 adds ASan and checks."""

import os
import platform
import sys
import sysconfig
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

SOURCE = Path("nsgp/_ext")
HEADERS = SOURCE / "support"
# Cython writes this module, which holds the memoryview code that the others would each compile.
SHARED = Extension("nsgp._ext._cyutility", ["nsgp/_ext/_cyutility.c"])
SANITIZE = os.environ.get("NSGP_SANITIZE") == "1"
INSTRUCTION_SETS = {
    "core_avx2": ["-mavx2", "-mfma"],
    "core_avx512": ["-mavx512f", "-mavx512dq", "-mfma"],
}
TARGET = os.environ.get("ARCHFLAGS") or sysconfig.get_platform() or platform.machine()
WIDE_VECTORS = "x86_64" in TARGET and "arm64" not in TARGET and sys.platform != "win32"


class BuildExtensions(build_ext):
    def openmp_flags(self):
        """Return the compile and link flags that make a small OpenMP program build."""
        if os.environ.get("NSGP_OPENMP") == "0":
            return [], []
        if self.compiler.compiler_type == "msvc":
            return ["/openmp"], []
        candidates = [(["-fopenmp"], ["-fopenmp"]), (["-Xpreprocessor", "-fopenmp"], ["-lomp"])]
        with tempfile.TemporaryDirectory() as folder:
            probe = Path(folder, "probe.c")
            probe.write_text("#include <omp.h>\nint main(void) { return !omp_get_max_threads(); }")
            for compile_flags, link_flags in candidates:
                try:
                    objects = self.compiler.compile(
                        [str(probe)], folder, extra_postargs=compile_flags
                    )
                    self.compiler.link_executable(
                        objects, "probe", folder, extra_postargs=link_flags
                    )
                except (CompileError, LinkError):
                    continue
                return compile_flags, link_flags
        self.warn("OpenMP was not found: nsgp will use one thread per chain")
        return [], []

    def build_extensions(self):
        compile_flags, link_flags = self.openmp_flags()
        if self.compiler.compiler_type != "msvc":
            compile_flags += ["-O3", "-g0", "-fno-math-errno", "-fno-wrapv", "-ffp-contract=fast"]
            # gcc stops inlining once a module has grown by 40%, and Cython's helpers use much of
            # that. The kernel for four axes is then a third slower. clang ignores this flag.
            compile_flags += ["--param=inline-unit-growth=60"]
        if SANITIZE:
            compile_flags += ["-O1", "-g", "-fsanitize=address", "-fno-omit-frame-pointer"]
            link_flags += ["-fsanitize=address"]
        for extension in self.extensions:
            extension.extra_compile_args += compile_flags
            extension.extra_link_args += link_flags
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()


extensions = [
    Extension(
        ".".join(path.with_suffix("").parts),
        [path.as_posix()],
        include_dirs=[str(HEADERS)],
        depends=[header.as_posix() for header in sorted(HEADERS.glob("*.h"))],
        extra_compile_args=list(INSTRUCTION_SETS.get(path.stem, [])),
    )
    for path in sorted(SOURCE.rglob("*.pyx"), key=lambda path: path.stem)
    if WIDE_VECTORS or path.stem not in INSTRUCTION_SETS
]

# Where processes are spawned, each of Cython's workers imports this file.
if __name__ == "__main__":
    setup(
        cmdclass={"build_ext": BuildExtensions},
        ext_modules=cythonize(
            # Modules compile in this order, and the slow ones come first so that no core idles.
            [SHARED, *extensions],
            shared_utility_qualified_name=SHARED.name,
            nthreads=min(os.cpu_count() or 1, len(extensions)),
            build_dir="build/checked" if SANITIZE else "build/cython",
            compiler_directives={
                "language_level": 3,
                "boundscheck": SANITIZE,
                "initializedcheck": SANITIZE,
                "wraparound": False,
                "cdivision": True,
                # Nothing pickles a compiled object, and the code for it is slow to compile.
                "auto_pickle": False,
                # Plain built-in functions need less code. The stubs give their signatures.
                "binding": False,
                "show_performance_hints": False,
            },
        ),
    )
