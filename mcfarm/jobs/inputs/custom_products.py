"""The products that a job's [portfolio.custom] names. Reading them runs the user's code."""

import importlib
import re
import sys
import types
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

from mcfarm.core import checks
from mcfarm.errors import InputError
from mcfarm.jobs.config import schema
from mcfarm.jobs.inputs.portfolio import Booked
from mcfarm.jobs.tables.folder import Folder
from mcfarm.products.custom.product import Product

_REFERENCE = re.compile(r"((?:[^\W\d]\w*\.)*[^\W\d]\w*):([^\W\d]\w*)")


def read(
    folder: Folder,
    file: str,
    sections: Mapping[str, schema.CustomSection],
    netting_sets: Collection[str],
    earlier: Mapping[str, Booked],
) -> dict[str, Booked]:
    """Return each product by its id, which no earlier trade may have."""
    booked, modules = {}, dict[str, types.ModuleType]()
    for name, section in sections.items():
        with folder.problems.noted(location := f"{file}: portfolio.custom.{name}"):
            if name in earlier:
                raise InputError(
                    f"id {name!r} is already used in {earlier[name].location}. Rename one."
                )
            checks.choice("netting_set", section.netting_set, netting_sets or [section.netting_set])
            found = _REFERENCE.fullmatch(section.product)
            if not found or found[1].endswith(".py"):
                raise InputError(
                    f'product must be module:name, such as "notes:tarn" for tarn in notes.py, not '
                    f"{section.product!r}."
                )
            if found[1] not in modules:
                modules[found[1]] = _module(folder, found[1])
            booked[name] = Booked(
                _product(modules[found[1]], found[2], section), section.netting_set, location
            )
    return booked


def _module(folder: Folder, name: str) -> types.ModuleType:
    """Run a file in the job's folder or, failing one, import an installed module.

    The file's module cannot be imported afterwards, so its functions are sent to workers whole.
    """
    file = f"{name.replace('.', '/')}.py"
    if not (folder.path / file).is_file():
        with _users_code(f"There is no {folder.name(file)}, and importing {name}"):
            return importlib.import_module(name)
    module, source = types.ModuleType(f"<job>.{name}"), folder.content(file)
    module.__file__ = folder.name(file)
    sys.modules[module.__name__] = module  # where a dataclass looks for it while it is made
    try:
        with _users_code(f"Running {module.__file__}"):
            exec(compile(source, module.__file__, "exec"), vars(module))
    finally:
        del sys.modules[module.__name__]
    return module


def _product(module: types.ModuleType, name: str, section: schema.CustomSection) -> Product:
    offered = [x for x, y in vars(module).items() if isinstance(y, Product) or callable(y)]
    found = getattr(module, name if hasattr(module, name) else checks.choice("name", name, offered))
    if callable(found):
        with _users_code(f"Calling {section.product}"):
            found = found(**section.arguments)
    elif section.arguments:
        raise InputError(
            f"{section.product} is not a function, so it takes no arguments. Remove them."
        )
    wanted = "a mcfarm.custom.Product, or a function that returns one"
    return checks.instance(section.product, found, Product, wanted)


@contextmanager
def _users_code(subject: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"{subject} raised {type(error).__name__}: {error}") from error
