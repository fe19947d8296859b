"""CG as stages of an optax chain: fitting a decay curve whose baseline is known, and held fixed."""

import jax
import jax.numpy as jnp
import optax

import jaxcg

TRUTH = {"amplitude": 2.5, "rate": 1.3, "baseline": 0.5}


def curve(params, times):
    return params["amplitude"] * jnp.exp(-params["rate"] * times) + params["baseline"]


def loss(params, times, readings):
    return jnp.mean((curve(params, times) - readings) ** 2)


def main(steps=25):
    opt = optax.named_chain(
        ("freeze", optax.freeze({"amplitude": False, "rate": False, "baseline": True})),
        ("direction", jaxcg.scale_by_cg("hager-zhang")),
        ("downhill", optax.scale(-1.0)),
        ("search", jaxcg.scale_by_wolfe_linesearch()),
    )

    @jax.jit
    def step(params, state, **data):
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state, **data)
        updates, state = opt.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, **data
        )
        return optax.apply_updates(params, updates), state

    times = jnp.linspace(0, 4, 50)
    readings = curve(TRUTH, times)
    start = {"amplitude": 1.0, "rate": 0.5, "baseline": 0.5}
    params = {name: jnp.asarray(number, float) for name, number in start.items()}
    state = opt.init(params)
    for _ in range(steps):
        params, state = step(params, state, times=times, readings=readings)
        if state["search"].status != jaxcg.Status.RUNNING:  # No lower point is left to find.
            break

    for name, number in params.items():
        print(f"{name:10} {number:.5f} (true: {TRUTH[name]})")
    print(f"loss {state['search'].value:.1e} after {state['search'].njev} gradients")
    return params


if __name__ == "__main__":
    main()
