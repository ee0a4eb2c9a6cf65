"""The templates, style and script that lie beside this module."""

from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined

from adjust_torch.evaluation.digits import raised, three_digits
from adjust_torch.evaluation.statements import naming


def resource(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")


def filled(template: str, **values: Any) -> str:
    """Every value is escaped, unless the template marks it as safe."""
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"digits": three_digits, "raised": raised, "naming": naming}
    return environment.from_string(resource(template)).render(style=resource("report.css"), **values)
