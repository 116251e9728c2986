"""The public names, arguments and flags of the installed relayopt. Run it to print them as JSON."""

import dataclasses
import inspect
import json

import typer

import relayopt
from relayopt.cli import app


def arguments(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [
        f"{p.name} {p.kind.name} {'required' if p.default is p.empty else repr(p.default)}"
        for p in parameters
        if not p.name.startswith("_")
    ]


def members(kind):
    names = {n for base in kind.__mro__ if "relayopt" in base.__module__ for n in vars(base)}
    names |= {f.name for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    return sorted(name for name in names if not name.startswith(("_", "model_")))


def commands(command, name="relayopt"):
    yield name, sorted(f"{word} {p.default}" for p in command.params for word in p.opts)
    for inner, subcommand in getattr(command, "commands", {}).items():
        yield from commands(subcommand, f"{name} {inner}")


def describe():
    found = dict(commands(typer.main.get_command(app)))
    found["fields"] = [f"{k} {v!r}" for k, v in relayopt.Scenario().model_dump().items()]
    for module in (relayopt, relayopt.plugin, relayopt.plot, relayopt.testing):
        for name in module.__all__:
            value, full = getattr(module, name), f"{module.__name__}.{name}"
            built_by_users = callable(value) and name not in INTERNAL_CONSTRUCTORS
            found[full] = arguments(value) if built_by_users else []
            for member in members(value) if inspect.isclass(value) else ():
                method = getattr(value, member, None)
                found[f"{full}.{member}"] = arguments(method) if inspect.isfunction(method) else []
    return found


INTERNAL_CONSTRUCTORS = ("Groups", "GroupTable", "SMCs", "Block", "PowerProblem", "Scenario")

if __name__ == "__main__":
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in describe().items())
    print("{\n" + ",\n".join(lines) + "\n}")
