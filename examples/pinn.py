"""A physics-informed network in Flax NNX, trained with Adam and then finished with CG.

The network learns the solution of −u'' = f on [0, 1] with u(0) = u(1) = 0. Its loss uses the same
points at every step, so it is one smooth function, and a line search can go far below the level
at which Adam hovers. Set JAX_ENABLE_X64=1 to train in float64.
"""

import jax
import jax.numpy as jnp
import optax
from flax import nnx

import jaxcg

GTOL = 1e-4
POINTS = 64
WIDTH = 16


def exact(x):
    return jnp.sin(jnp.pi * x) + 0.1 * jnp.sin(4 * jnp.pi * x)


def source(x):
    return jnp.pi**2 * (jnp.sin(jnp.pi * x) + 1.6 * jnp.sin(4 * jnp.pi * x))


class Network(nnx.Module):
    def __init__(self, seed=0):
        options = {"param_dtype": jnp.result_type(float), "rngs": nnx.Rngs(seed)}
        self.first = nnx.Linear(1, WIDTH, **options)
        self.second = nnx.Linear(WIDTH, WIDTH, **options)
        self.last = nnx.Linear(WIDTH, 1, **options)

    def __call__(self, x):
        hidden = jnp.tanh(self.second(jnp.tanh(self.first(4 * x[:, None] - 2))))
        return x * (1 - x) * self.last(hidden)[:, 0]  # The factor meets the boundary conditions.


def derivative(u):
    return lambda x: jax.jvp(u, (x,), (jnp.ones_like(x),))[1]


def problem(seed=0):
    """The mean squared residual, the untrained parameters, and the collocation points."""
    graph, params = nnx.split(Network(seed))

    def loss(params, points):
        residual = derivative(derivative(nnx.merge(graph, params)))(points) + source(points)
        return jnp.mean(residual**2)

    return loss, nnx.as_pure(params), (jnp.linspace(0, 1, POINTS),)


def train_with_adam(model, loss, steps):
    optimizer = nnx.Optimizer(model, optax.adam(1e-2), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, jax.grad(loss)(nnx.state(model, nnx.Param)))

    for _ in range(steps):
        step(model, optimizer)


def finish(model, loss, tx, steps):
    """Train with `jaxcg.cg()` or `optax.lbfgs()`: the loop is the same."""
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        params, state = nnx.state(model, nnx.Param), nnx.as_pure(optimizer.opt_state)
        value, grad = optax.value_and_grad_from_state(loss)(nnx.as_pure(params), state=state)
        # The optimiser looks for the gradient in `Param`s, not in plain arrays.
        grad = jax.tree.structure(params).unflatten(jax.tree.leaves(grad))
        optimizer.update(model, grad, value=value, grad=grad, value_fn=loss)
        return optax.tree.get(nnx.as_pure(optimizer.opt_state), "num_linesearch_steps")

    gradients = 1 + sum(int(step(model, optimizer)) for _ in range(steps))
    state = nnx.as_pure(optimizer.opt_state)
    # jaxcg also computes values alone. optax computes a gradient with each.
    values = 1 + int(optax.tree.get(state, "nfev", default=gradients - 1))
    return values, gradients, size(state) / size(nnx.state(model, nnx.Param))


def size(tree):
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree))


def main(adam_steps=1000, steps=1000, finishers=None):
    finishers = finishers or {
        "jaxcg.cg()": jaxcg.cg(),
        'jaxcg.cg("dai-kou")': jaxcg.cg("dai-kou"),
        "optax.lbfgs()": optax.lbfgs(),
    }
    residual_loss, _, (points,) = problem()
    between = (points[1:] + points[:-1]) / 2

    def loss(params):
        return residual_loss(params, points)

    @nnx.jit
    def quality(model):
        return loss(nnx.state(model, nnx.Param)), jnp.max(jnp.abs(model(between) - exact(between)))

    warm = Network()
    train_with_adam(warm, loss, adam_steps)
    rows = {"Adam alone": (*quality(warm), adam_steps, adam_steps, 2)}
    for name, tx in finishers.items():
        model = nnx.clone(warm)
        cost = finish(model, loss, tx, steps)
        rows[name] = (*quality(model), *cost)

    print(f"{'':20} {'loss':>8} {'error':>8} {'values':>7} {'gradients':>10} {'state/params':>13}")
    for name, (value, error, values, gradients, vectors) in rows.items():
        print(f"{name:20} {value:8.1e} {error:8.1e} {values:7} {gradients:10} {vectors:13.1f}")
    return rows


if __name__ == "__main__":
    main()
