"""help() is enough to use the package: every public name documents its arguments, result and attributes."""

import ast
import dataclasses
import doctest
import enum
import functools
import inspect
import re
import typing

import docstring_parser
import numpy as np
import openmm
import pytest

import openmm_kb

NAMES = sorted(openmm_kb.__all__)
CALLED_BY_OPENMM = {"describeNextReport", "report"}


def sections(thing):
    return docstring_parser.parse(inspect.getdoc(thing) or "", docstring_parser.DocstringStyle.GOOGLE)


def described(thing, section):
    """The names under Args or Attributes, each with its text."""
    entries = [entry for entry in sections(thing).params if entry.args[0] == section]
    return {name.strip("* "): entry.description for entry in entries for name in entry.arg_name.split(",")}


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [p for p in parameters if p.name not in ("self", "cls") and not p.name.startswith("_")]


def members(kind):
    """A class's public methods and properties, as functions, but for those that it inherits from a library."""
    for name, member in inspect.getmembers_static(kind):
        function = member.func if isinstance(member, functools.cached_property) else getattr(member, "fget", member)
        function = getattr(function, "__func__", function)
        if inspect.isfunction(function) and function.__module__.startswith("openmm_kb") and not name.startswith("_"):
            yield name, function, not isinstance(member, property | functools.cached_property)


def fields(kind):
    names = (
        [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else getattr(kind, "_fields", ())
    )
    return [name for name in names if not name.startswith("_")]


@functools.cache
def returned_classes():
    """The package's classes that can be reached from a public name by calls and attributes."""
    found = set()

    def hints(thing):
        return typing.get_type_hints(thing, localns={"Workers": object})

    def visit(hint):
        for inner in hint if isinstance(hint, list) else typing.get_args(hint):
            visit(inner)
        kind = typing.get_origin(hint) or hint
        if inspect.isclass(kind) and kind.__module__.startswith("openmm_kb") and kind not in found:
            found.add(kind)
            enter(kind)

    def enter(thing):
        if not inspect.isclass(thing):
            return visit(hints(thing).get("return"))
        visit([hint for name, hint in hints(thing).items() if not name.startswith("_")])
        functions = [function for _, function, _ in members(thing)]
        for function in filter(inspect.isfunction, [*functions, getattr(thing, "__getitem__", None)]):
            enter(function)

    for name in NAMES:
        enter(getattr(openmm_kb, name))
    return found


def faults_of_call(label, function, documented):
    entries = described(documented, "param")
    if dataclasses.is_dataclass(documented) or hasattr(documented, "_fields"):
        entries = described(documented, "attribute") | entries
    names = [parameter.name for parameter in arguments(function)]
    yield from (f"{label}: {name} is not under Args" for name in names if not entries.get(name))
    if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in arguments(function)):
        extra = set(described(documented, "param")) - set(names)
        yield from (f"{label}: {name} is under Args, but is no argument" for name in extra)
    for parameter in arguments(function):
        stated = re.search("default", entries.get(parameter.name, "default"), re.IGNORECASE)
        if parameter.default is not parameter.empty and not stated and parameter.name in described(documented, "param"):
            yield f"{label}: the default of {parameter.name} is not stated"


def faults_of_function(label, function):
    yield from faults_of_call(label, function, function)
    if inspect.signature(function).return_annotation not in (None, "None") and not sections(function).returns:
        yield f"{label}: no Returns"


def faults_of_class(name, kind):
    attributes = described(kind, "attribute") | described(kind, "param")
    yield from (f"{name}: {field} is not under Attributes" for field in fields(kind) if not attributes.get(field))
    if inspect.isfunction(kind.__init__) and kind not in returned_classes() and not issubclass(kind, enum.Enum):
        yield from faults_of_call(name, kind.__init__, kind)
    for member, function, is_method in members(kind):
        if member in CALLED_BY_OPENMM:
            continue
        if not (function.__doc__ or inspect.getdoc(getattr(kind, member)) or attributes.get(member)):
            yield f"{name}.{member}: no docstring"
        elif is_method:
            yield from faults_of_function(f"{name}.{member}", getattr(kind, member))


@pytest.mark.parametrize("name", NAMES)
def test_arguments_results_and_attributes_are_documented(name):
    thing = getattr(openmm_kb, name)
    faults = list((faults_of_class if inspect.isclass(thing) else faults_of_function)(name, thing))
    is_given = inspect.isclass(thing) and (thing in returned_classes() or issubclass(thing, Exception))
    if not is_given and ">>>" not in thing.__doc__:
        faults.append(f"{name}: no Example")
    assert not faults, "\n".join(faults)


def test_an_undocumented_argument_is_found():
    def function(shown, hidden=1) -> int:
        """Does nothing.

        Args:
            shown: Is here.
        """

    assert list(faults_of_function("f", function)) == ["f: hidden is not under Args", "f: no Returns"]


def test_every_class_that_is_returned_can_be_imported():
    assert {
        kind.__name__ for kind in returned_classes() if getattr(openmm_kb, kind.__name__, None) is not kind
    } == set()


@pytest.mark.filterwarnings("ignore::openmm_kb.KBWarning")
@pytest.mark.parametrize("name", NAMES)
def test_the_examples_run(name, tmp_path, monkeypatch):
    """Those marked +SKIP need the user's files or minutes; their calls must at least fit the signatures."""
    monkeypatch.chdir(tmp_path)
    thing, known = getattr(openmm_kb, name), {"kb": openmm_kb, "np": np, "openmm": openmm}
    for test in doctest.DocTestFinder().find(thing, name, module=False, globs=known):
        for node in ast.walk(ast.parse("".join(example.source for example in test.examples))):
            if isinstance(node, ast.Call) and re.fullmatch(r"kb\.\w+", ast.unparse(node.func)):
                called = inspect.signature(getattr(openmm_kb, node.func.attr))
                called.bind_partial(*node.args, **{keyword.arg: None for keyword in node.keywords if keyword.arg})
        flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        assert not doctest.DocTestRunner(optionflags=flags).run(test).failed
