"""Run a benchmark with every library held to AVX2: python -m benchmarks.avx2 speed [PART ...]

It first prints what each library reports. OpenSSL's AES and Polars are not held.
"""

import os
import subprocess
import sys

from llvmlite import binding

_REPORT = """
import faiss, numpy
from privann.search.engines.simd import has_feature
from numpy._core._multiarray_umath import __cpu_features__ as numpy_has
held = {
    "Numba": not has_feature("avx512f"),
    "FAISS": faiss.SIMDConfig.get_level_name() == "AVX2",
    "NumPy": not numpy_has.get("X86_V4"),
}
print("Held to AVX2:", held)
assert all(held.values())
"""


def environment() -> dict[str, str]:
    features = binding.get_host_cpu_features()
    for name in features:
        features[name] &= not name.startswith(
            ("avx512", "avx10", "avxvnni", "avxifma", "evex", "gfni")
        )
    is_amd = binding.get_host_cpu_name().startswith("znver")
    return os.environ | {
        "NUMBA_CPU_NAME": "znver3" if is_amd else "skylake",
        "NUMBA_CPU_FEATURES": features.flatten(),
        "FAISS_SIMD_LEVEL": "AVX2",
        "OPENBLAS_CORETYPE": "Haswell",
        "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
        "RENSA_FORCE_KERNEL": "avx2",
    }


if __name__ == "__main__":
    subprocess.run([sys.executable, "-c", _REPORT], env=environment(), check=True)
    command = [sys.executable, "-m", f"benchmarks.{sys.argv[1]}", *sys.argv[2:]]
    sys.exit(subprocess.run(command, env=environment(), check=False).returncode)
