"""What the exact methods make of an approximate method's answers."""

import numpy as np

from nnsembed.arrays import Answers
from nnsembed.planning.method import Methods
from nnsembed.planning.plans import Batch, Request
from nnsembed.recall.top_k import Tentative

_FEWEST_TO_SORT = 64  # queries


def settled(exact: Methods, request: Request, batch: Batch, found: Tentative) -> Answers:
    """Give the doubtful queries an exact answer."""
    answers, doubtful = found
    if doubtful is None or not doubtful.any():
        return answers
    batch = batch.only(doubtful)
    if request.radius == np.inf:
        batch = batch.bounded_by(answers.distances[doubtful, -1])
    plan = exact.plan(request.exactly)
    return answers.replaced(doubtful, plan.run(batch))


def settled_own(exact: Methods, request: Request, found: Tentative, threads: int) -> Answers:
    """Do the same where the queries are the vertices, and give each row its vertex's answer."""
    collection, (answers, doubtful) = exact.collection, found
    if doubtful is not None and doubtful.any():
        unsure = Batch(collection.points[collection.rows[doubtful]], threads)
        unsure = unsure.bounded_by(answers.distances[doubtful, -1])
        answers = answers.replaced(doubtful, exact.plan(request.exactly).run(unsure))
    return answers.only(collection.vertex_of_row)


def certified(exact: Methods, request: Request, batch: Batch, found: Answers) -> Answers:
    """Improve `found` until each j-th distance is at most c times the true j-th.

    Let r be the k-th distance found. A true j-th neighbour within r / c is now found, with all the
    nearer ones. If it lies further out, r is less than c times its distance already.
    """
    request = request._replace(recall=0.0, effort=None)
    batch = batch.bounded_by(found.distances[:, -1] / request.c)
    return found.merged(search_in_cache_order(exact, request, batch, found), batch.exclusive_groups)


def search_in_cache_order(
    exact: Methods, request: Request, batch: Batch, rough: Answers
) -> Answers:
    """Take the queries in the order of their `rough` neighbours, so that they share codes."""
    plan = exact.plan(request)
    if len(batch.queries) < _FEWEST_TO_SORT:
        return plan.run(batch)
    order = exact.collection.vertex_of_row[rough.rows[:, 0]].argsort()
    return Answers.gathered(len(order), [(order, plan.run(batch.only(order)))])
