"""The insides of the optax stages, whose public face is `jaxcg._transform`."""
