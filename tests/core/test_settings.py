import ast
import os
import subprocess
import sys
from pathlib import Path

import diffmix as dm


def python(code, **environment):
    clean = {k: v for k, v in os.environ.items() if k not in ("JAX_ENABLE_X64", "XLA_FLAGS")}
    done = subprocess.run(
        [sys.executable, "-c", code], env=clean | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_import_sets_float64_and_one_xla_option_and_nothing_else():
    code = """
import os, jax
config, environment = dict(jax.config.values), dict(os.environ)
import diffmix as dm
for name in dm.__all__: getattr(dm, name)
print(*(k for k, v in config.items() if jax.config.values[k] != v))
print(*(k for k, v in os.environ.items() if environment.get(k) != v and not k.startswith("KMP")))
"""
    assert python(code) == ["jax_enable_x64", "XLA_FLAGS"]


def test_the_users_own_choices_stand():
    flags = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1"
    code = "import os, diffmix, jax.numpy as np; print(np.ones(1).dtype, os.environ['XLA_FLAGS'])"
    assert python(code, JAX_ENABLE_X64="0", XLA_FLAGS=flags) == ["float32", flags]


def test_the_command_starts_without_the_numerical_libraries():
    code = "import sys, diffmix.cli.main; print(*{'jax', 'numpy', 'pandas'} & set(sys.modules))"
    assert python(code) == []


def test_the_stub_lists_exactly_the_public_names():
    stub = ast.parse(Path(dm.__file__).with_suffix(".pyi").read_text())
    names = [x.name for node in stub.body if isinstance(node, ast.ImportFrom) for x in node.names]
    assert sorted(names) == dm.__all__
