"""Choosing among options by their costs and the health that they gain."""

import numpy as np
import pandas as pd

EFFICIENT, DOMINATED, EXTENDEDLY_DOMINATED = "efficient", "dominated", "extendedly dominated"


def frontier(cost: pd.Series, gain: pd.Series) -> pd.DataFrame:
    """Each option's `status`, and if it is efficient, its `icer` against the one before it.

    An option is dominated if another costs no more and gains no less, and is better in one. It is
    extendedly dominated if a mixture of two others is.
    """
    order = sorted(cost.index, key=lambda name: (cost[name], -gain[name]))
    status = dict.fromkeys(order, EFFICIENT)
    chain: list[str] = []
    twins: dict[str, str] = {}

    def ratio(later: str, earlier: str) -> float:
        return float((cost[later] - cost[earlier]) / (gain[later] - gain[earlier]))

    for name in order:
        if chain and (cost[name], gain[name]) == (cost[chain[-1]], gain[chain[-1]]):
            twins[name] = chain[-1]
        elif chain and gain[name] <= gain[chain[-1]]:
            status[name] = DOMINATED
        else:
            while len(chain) > 1 and ratio(name, chain[-1]) < ratio(chain[-1], chain[-2]):
                status[chain.pop()] = EXTENDEDLY_DOMINATED
            chain.append(name)
    against = dict(zip(chain[1:], chain, strict=False))
    for name, twin in twins.items():
        status[name] = status[twin]
        against |= {name: against[twin]} if twin in against else {}
    columns = {
        "status": [status[name] for name in order],
        "against": [against.get(name, "") for name in order],
        "icer": [ratio(name, against[name]) if name in against else np.nan for name in order],
    }
    return pd.DataFrame(columns, order)


def chance_of_being_best(net_benefit: np.ndarray) -> np.ndarray:
    """For (option, draw), the share of the draws in which each is best. Ties are shared."""
    best = net_benefit == net_benefit.max(axis=0)
    return np.mean(best / best.sum(axis=0), axis=1)
