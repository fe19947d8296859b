"""Tune the penalty of a logistic regression by differentiating through the fit.

    python examples/tune_regularisation.py [picture.png]

The inner solve fits the training data. The outer one minimises the loss on held-out data, and its
gradient passes through the inner one. The data are scikit-learn's Wisconsin breast-cancer set.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg

FIRST_GUESS = 0.0  # The logarithm of the penalty's weight.


def load():
    """Training and held-out data: standardised features, and labels of -1 or 1."""
    from sklearn.datasets import load_breast_cancer

    features, labels = load_breast_cancer(return_X_y=True)
    features = (features - features[::2].mean(axis=0)) / features[::2].std(axis=0)
    labels = 2.0 * labels - 1
    return (features[::2], labels[::2]), (features[1::2], labels[1::2])


def loss(coefficients, features, labels):
    return jnp.mean(jax.nn.softplus(-labels * (features @ coefficients)))


def held_out_loss(log_weight, training, held_out):
    def penalised(coefficients):
        return loss(coefficients, *training) + jnp.exp(log_weight) / 2 * jnp.sum(coefficients**2)

    fit = jaxcg.minimize(penalised, jnp.zeros(training[0].shape[1]))
    return loss(fit.x, *held_out)


def plot(path, data, result):
    import matplotlib.pyplot as plt

    loss_and_slope = jax.jit(jax.value_and_grad(held_out_loss))
    grid = np.linspace(-9, 1, 41)
    losses, slopes = np.array([loss_and_slope(point, *data) for point in grid]).T
    figure, axes = plt.subplots(figsize=(5.5, 3), layout="constrained")
    axes.plot(np.exp(grid), losses, color="grey", label="loss after fitting")
    reach = np.array([[-0.6], [0.6]])
    marks = slice(2, None, 7)
    tangents = axes.plot(np.exp(grid[marks] + reach), losses[marks] + reach * slopes[marks], "C0")
    tangents[0].set_label("slope by jax.grad")
    axes.plot(np.exp(result.x), result.fun, "C3o", label="tuned weight")
    axes.set(xscale="log", xlabel="weight of the penalty", ylabel="held-out loss")
    axes.figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=90)
    plt.close(figure)


def main(picture="tune_regularisation.png"):
    data = load()
    result = jaxcg.minimize(held_out_loss, FIRST_GUESS, data, gtol=1e-5)
    print(result.message)
    print(f"Weight {np.exp(result.x):.2e}, held-out loss {result.fun:.4f}, in {result.nfev} fits.")
    plot(picture, data, result)
    return result


if __name__ == "__main__":
    main(*sys.argv[1:2])
