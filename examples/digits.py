"""Fit a softmax classifier to scikit-learn's handwritten digits with each paper's method.

    python examples/digits.py

The last row is scikit-learn's own fit of the same model, for comparison.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split

import jaxcg

METHODS = ("gdshs", "prp-wyl", "adaptive-hager-zhang", "hs-cd", "auto")
PENALTY = 1e-3
GTOL = 1e-7


def scores(params, images):
    return images @ params["weights"] + params["bias"][None]


def loss(params, images, labels):
    fit = optax.softmax_cross_entropy_with_integer_labels(scores(params, images), labels)
    return fit.mean() + 0.5 * PENALTY * jnp.sum(params["weights"] ** 2)


def data():
    """Training and test sets, each as `(images, labels)`."""
    images, labels = load_digits(return_X_y=True)
    parts = train_test_split(images / 16, labels, test_size=0.25, random_state=0)
    return tuple(parts[::2]), tuple(parts[1::2])


def problem():
    return loss, {"weights": np.zeros((64, 10)), "bias": np.zeros(10)}, data()[0]


def scikit_learn_fit(images, labels):
    model = LogisticRegression(solver="newton-cg", tol=1e-10)
    model.fit(images, labels, sample_weight=1 / (PENALTY * len(labels)))  # Its own penalty is 1.
    return {"weights": model.coef_.T, "bias": model.intercept_}


def main(methods=METHODS):
    """Print the table, and return each row's loss."""
    (fun, start, train), (images, labels) = problem(), data()[1]
    losses = {}

    def row(name, params, counts=("", "", ""), status=""):
        losses[name] = float(fun(params, *train))
        accuracy = np.mean(np.argmax(scores(params, images), axis=1) == labels)
        figures = "".join(f"{count!s:>11}" for count in counts)
        print(f"{name:<21}{figures}{losses[name]:>15.10f}{accuracy:>15.1%}  {status}", flush=True)

    heads = "".join(f"{head:>11}" for head in ("iterations", "values", "gradients"))
    print(f"{'method':<21}{heads}{'loss':>15}{'test accuracy':>15}  status")
    for method in methods:
        result = jaxcg.minimize(fun, start, train, method=method, gtol=GTOL)
        status = jaxcg.Status(int(result.status)).name
        row(method, result.x, (result.nit, result.nfev, result.njev), status)
    row("scikit-learn", scikit_learn_fit(*train))
    return losses


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
