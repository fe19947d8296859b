"""The Hessian: its products, its factors if it is small, and linear solves if it is large."""
