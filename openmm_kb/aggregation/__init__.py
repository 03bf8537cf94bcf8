"""How molecules gather: the kinetic bias, aggregates, structure and nanoclusters."""
