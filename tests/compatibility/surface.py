"""Prints every command, flag and configuration key of the version that runs it, as JSON."""

import json

import click
from msgspec import inspect

from keyserver.cli import apply, keyserver
from modware.cli.main import modware
from modware.client.settings import ClientSettings
from modware.server.settings import ServerSettings


def _command(command, name):
    yield name
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    for place, _ in enumerate(arguments, 1):
        yield f"{name}: argument {place}"
    for each in command.params:
        if each.required:
            which = f"argument {arguments.index(each) + 1}" if each in arguments else each.opts[0]
            yield f"{name}: {which} is required"
        for flag in each.opts if isinstance(each, click.Option) else ():
            yield f"{name} {flag}" if each.is_flag else f"{name} {flag} VALUE"
            yield from (f"{name} {flag} {word}" for word in getattr(each.type, "choices", ()))
            if each.multiple:
                yield f"{name} {flag}: repeatable"
            if each.envvar:
                yield f"{name} {flag}: or {each.envvar}"
    if isinstance(command, click.Group):
        context = click.Context(command)
        for word in command.list_commands(context):
            yield from _command(command.get_command(context, word), f"{name} {word}")


def _keys(kind, name):
    if isinstance(kind, inspect.StructType):
        for field in kind.fields:
            key = f"{name}.{field.encode_name}"
            yield key
            if field.required:
                yield f"{key} is required"
            yield from _keys(field.type, key)
    elif isinstance(kind, inspect.UnionType):
        for each in kind.types:
            yield from _keys(each, name)
    elif isinstance(kind, inspect.CollectionType):
        yield from _keys(kind.item_type, f"{name}[]")
    elif isinstance(kind, inspect.LiteralType):
        yield from (f"{name} = {value}" for value in kind.values)


def surface():
    shapes = {"server": ServerSettings, "client": ClientSettings, "rules": apply._File}
    found = [*_command(modware, "modware"), *_command(keyserver, "keyserver")]
    for name, shape in shapes.items():
        found += _keys(inspect.type_info(shape), name)
    return sorted(set(found))


if __name__ == "__main__":
    print(json.dumps(surface()))
