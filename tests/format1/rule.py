"""Plugins of the stored studies. Any change here makes them other studies."""

import relayopt

SETTINGS = {"alpha": 0.4}


def rule(smcs):
    return smcs.greedy_groups(SETTINGS["alpha"])


def unpruned(problem):
    return problem.equal_power()


unpruned.prune = False


@relayopt.hookimpl
def relayopt_groupings():
    return {"rule": rule}


@relayopt.hookimpl
def relayopt_power_policies():
    return {"unpruned": unpruned}
