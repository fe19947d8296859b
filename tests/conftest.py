"""The suite runs with 64-bit types available, and with JAX's strictest promotion rules."""

import os

# Nearly all of the suite's time goes to compiling programs that then run for microseconds.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

import jax

jax.config.update("jax_num_cpu_devices", 4)  # Unsharded arrays stay on the first.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
