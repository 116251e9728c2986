"""Plugins of the stored studies. Any change here makes them other studies."""

from knobs import SETTINGS

import relayopt


def rule(smcs):
    return smcs.greedy_groups(SETTINGS["alpha"])


def demanded(smcs):
    return relayopt.plugin.OnDemand(smcs.greedy_groups(0.0), smcs.good_groups)


def beams(cell):
    return relayopt.plugin.Precoders(cell.rotate(cell.regularised(SETTINGS["loading"])))


def served(result, least=0):
    return int((result.user_rates > least).sum())


def fragile(result):
    return 1 / result.min_rate


@relayopt.hookimpl
def relayopt_groupings():
    return {"rule": rule, "demanded": demanded}


@relayopt.hookimpl
def relayopt_methods():
    return {"beams": beams}


@relayopt.hookimpl
def relayopt_metrics():
    return {"served": served, "fragile": fragile}
