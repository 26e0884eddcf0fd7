import jax

METRICS = ("auto", "diagonal", "low_rank", "dense")


def rank_for(metric, posterior):
    dim = sum(x.size for x in jax.tree.leaves(posterior.like))
    if metric == "auto":
        metric = "dense" if dim <= 200 else "low_rank"
    return {"diagonal": 0, "low_rank": min(dim, 32), "dense": dim}[metric]
