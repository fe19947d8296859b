"""Comparisons of jaxcg with other packages. Run each module from the root of the repository."""
