"""Work out once what a function would work out anew on every call."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Var, jaxpr_as_fun


def hoisted(function: Callable[..., Any], *example: Any) -> Callable[..., Any]:
    """`function`, for arguments shaped like `example`, less the work that needs none of them.

    That work is done here. XLA moves it out of a plain loop, but not out of a branch, and the
    backward pass would differentiate it again at every step.
    """
    closed, shape = jax.make_jaxpr(function, return_shape=True)(*example)
    whole = closed.jaxpr
    varying, early, late = set(whole.invars), [], []
    for equation in whole.eqns:
        if equation.effects or any(isinstance(v, Var) and v in varying for v in equation.invars):
            varying.update(equation.outvars)
            late.append(equation)
        else:
            early.append(equation)
    used = [v for equation in late for v in equation.invars] + list(whole.outvars)
    shared = list(dict.fromkeys(v for v in used if isinstance(v, Var) and v not in varying))
    info = whole.debug_info._replace(arg_names=None, result_paths=None)
    first = whole.replace(invars=[], outvars=shared, eqns=early, debug_info=info)
    values = jaxpr_as_fun(ClosedJaxpr(first, closed.consts))()
    rest = jaxpr_as_fun(ClosedJaxpr(whole.replace(constvars=shared, eqns=late), values))
    return lambda *args: jax.tree.unflatten(jax.tree.structure(shape), rest(*jax.tree.leaves(args)))
